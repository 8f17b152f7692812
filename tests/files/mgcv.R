# Writes mgcv.json, for tests/test_criteria.py: Rscript mgcv.R
library(mgcv)
set.seed(1)
n <- 120
d <- data.frame(a = runif(n), b = runif(n), c = runif(n), e = runif(n))
f <- with(d, sin(2 * pi * a) + 4 * (b - 0.5)^2 + cos(8 * c) / 2 + abs(3 * e - 1) - 1)
targets <- list(gaussian = f + rnorm(n, 0, 0.3), binomial = rbinom(n, 1, plogis(2 * f)),
                poisson = rpois(n, exp(1 + f)))
model <- y ~ s(a, bs = "cr", k = 7) + s(b, bs = "cr", k = 7) + s(c, bs = "cr", k = 7) +
  s(e, bs = "cr", k = 7)

row <- function(v) paste0("[", paste(sprintf("%.10g", v), collapse = ","), "]")
rows <- function(m) paste0("[", paste(apply(m, 1, row), collapse = ",\n"), "]")
parts <- c(sprintf('"version": "%s"', packageVersion("mgcv")))
for (family in names(targets)) {
  d$y <- targets[[family]]
  fit <- gam(model, family, d, method = "REML",
             control = gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-10)))
  parts <- c(parts, sprintf('"%s": {"y": %s,\n"scores": %s,\n"weights": %s, "reml": %.10g}', family,
                            row(d$y), row(fit$linear.predictors), row(fit$sp), fit$gcv.ubre))
}

# Each penalty S as rows D, with t(D) %*% D = S.
root <- NULL
for (smooth in fit$smooth) {
  e <- eigen(smooth$S[[1]], symmetric = TRUE)
  block <- matrix(0, smooth$rank, length(coef(fit)))
  block[, smooth$first.para:smooth$last.para] <- (sqrt(abs(e$values)) * t(e$vectors))[1:smooth$rank, ]
  root <- rbind(root, block)
}
parts <- c(parts, paste('"design":', rows(model.matrix(fit)[, -1])), paste('"root":', rows(root[, -1])),
           paste('"groups":', row(rep(1:4, each = nrow(root) / 4))))
writeLines(paste0("{", paste(parts, collapse = ",\n"), "}"), "mgcv.json")
