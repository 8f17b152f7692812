"""SciPy's Fourier transforms, which work on several rows at once where NumPy's do not."""

from scipy.fft import irfftn, rfftn

__all__ = ["irfftn", "rfftn"]
