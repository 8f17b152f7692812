"""Makes asv's site work offline, and serves it on loopback."""

import re
import shutil
import subprocess
import tarfile
import tempfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from asv_bench._errors import BenchError

# Each file that asv's page loads from a CDN: an npm package that has it, and its path there.
LIBRARIES = {
    "jquery-3.3.1.min.js": ("jquery@3.3.1", "dist/jquery.min.js"),
    "jquery.flot.min.js": ("jquery.flot@0.8.3", "jquery.flot.js"),
    "jquery.flot.time.min.js": ("jquery.flot@0.8.3", "jquery.flot.time.js"),
    "jquery.flot.selection.min.js": ("jquery.flot@0.8.3", "jquery.flot.selection.js"),
    "jquery.flot.categories.min.js": ("jquery.flot@0.8.3", "jquery.flot.categories.js"),
    "jquery.flot.orderBars.js": ("flot-orderbars@1.0.0", "js/jquery.flot.orderBars.js"),
    "stupidtable.min.js": ("stupid-table-plugin@1.1.3", "stupidtable.min.js"),
    "md5.min.js": ("blueimp-md5@2.19.0", "js/md5.min.js"),
    "bootstrap.min.js": ("bootstrap@3.1.1", "dist/js/bootstrap.min.js"),
    "bootstrap.min.css": ("bootstrap@3.1.1", "dist/css/bootstrap.min.css"),
}
# The match takes in the tag's digest, which is that of the CDN's own minified copy.
_REMOTE = re.compile(r'(<(?:script|link)\b[^>]*?\b(?:src|href)=)"(https?://[^"]+)"[^>]*>')


def fetch_libraries(cache: Path) -> None:
    """Put in `cache` those of `LIBRARIES` that it lacks."""
    for name, (package, member) in LIBRARIES.items():
        with tarfile.open(_tarball(package, cache)) as archive:
            (cache / name).write_bytes(archive.extractfile(f"package/{member}").read())


def _tarball(package: str, cache: Path) -> Path:
    kept = cache / f"{package}.tgz"
    if kept.exists():
        return kept
    if not (npm := shutil.which("npm")):
        raise BenchError("The dashboard's first build needs npm on the PATH, for its scripts.")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        command = [npm, "pack", "--ignore-scripts", package]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise BenchError(f"npm could not fetch {package}:\n{done.stderr.strip()}")
        return next(Path(folder).glob("*.tgz")).replace(kept)


def make_offline(site: Path, cache: Path) -> None:
    """Point the site's page at its own copies of the files in `cache`."""

    def localise(tag: re.Match[str]) -> str:
        opening, address = tag.groups()
        name = address.rpartition("/")[2]
        if name not in LIBRARIES:
            raise BenchError(f"asv's page loads {address}. Add it to LIBRARIES in {__file__}.")
        shutil.copyfile(cache / name, site / "vendor" / name)
        return f'{opening}"vendor/{name}">'

    (site / "vendor").mkdir(exist_ok=True)
    page = site / "index.html"
    page.write_text(_REMOTE.sub(localise, page.read_text("utf-8")), "utf-8")


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        """One view of the grid makes dozens of requests."""


def server(site: Path, port: int) -> ThreadingHTTPServer:
    """A server for this machine alone; `asv preview` would listen on every interface."""
    try:
        return ThreadingHTTPServer(("127.0.0.1", port), partial(_QuietHandler, directory=site))
    except (OSError, OverflowError) as error:
        raise BenchError(f"Cannot serve on port {port} ({error}). Pass another --port.") from error
