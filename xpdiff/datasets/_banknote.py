"""Banknote Authentication, which is fetched on request and never shipped."""

import hashlib
import io
import os
import zipfile
from pathlib import Path

from xpdiff._core.errors import InputError, XpdiffError
from xpdiff._core.optional import require
from xpdiff._store.files import BANKNOTE_SHA256
from xpdiff.datasets._table import Table, read_table

URL = "https://archive.ics.uci.edu/static/public/267/banknote+authentication.zip"
FILE_NAME = "data_banknote_authentication.txt"


class DataNotFoundError(XpdiffError, FileNotFoundError):
    """A data set is not on this machine."""


class DownloadError(XpdiffError, OSError):
    """A data set could not be fetched."""


def banknote(download: bool = False, *, folder: str | os.PathLike[str] = "data") -> Table:
    """The paper's data: 1372 rows of four features, with labels 0 and 1.

    The file is looked for in `$XPDIFF_DATA`, then in `folder`. If neither has it, `download=True`
    fetches it into the first of them; without that, a `FileNotFoundError` is raised.

    By Volker Lohweg, UCI Machine Learning Repository, doi:10.24432/C55P57, CC BY 4.0.
    """
    places = (os.environ.get("XPDIFF_DATA"), folder)
    paths = [Path(place).expanduser() / FILE_NAME for place in places if place]
    for path in paths:
        if path.is_file():
            _check(path)
            return read_table(path)
    if not download:
        raise DataNotFoundError(
            f"{FILE_NAME} is not in {' or '.join(str(path.parent) for path in paths)}: "
            f"pass download=True, or unpack it there from {URL}."
        )
    _fetch(paths[0].parent)
    return read_table(paths[0])


def _check(path: Path) -> None:
    # Git and editors rewrite line ends, which leaves the data as it was.
    published = b"\r\n".join(path.read_bytes().rstrip().splitlines())
    if hashlib.sha256(published).hexdigest() != BANKNOTE_SHA256:
        raise InputError(
            f"{path} differs from the published Banknote file: delete it and download it again."
        )


def _fetch(folder: Path) -> None:
    pooch = require("pooch", "datasets", "Downloading Banknote")

    # The known hash is the text file's, so unpack it before pooch makes its check.
    def download_and_unpack(url: str, target: str, registry: object) -> None:
        archive = io.BytesIO()
        pooch.HTTPDownloader(timeout=30)(url, archive, registry)
        with zipfile.ZipFile(archive) as files:
            Path(target).write_bytes(files.read(FILE_NAME))

    try:
        pooch.retrieve(URL, BANKNOTE_SHA256, FILE_NAME, folder, downloader=download_and_unpack)
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise DownloadError(
            f"Cannot download Banknote from {URL} into {folder}: {_cause(error)}."
        ) from error


def _cause(error: Exception) -> str:
    if isinstance(error, zipfile.BadZipFile | KeyError):
        return f"the answer is not a zip archive that holds {FILE_NAME}"
    if not isinstance(error, OSError):
        return "the file has the wrong SHA-256 hash, and was discarded"
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code} {response.reason}"
    return error.strerror or "the server cannot be reached"
