"""The datasets that are known by name, and where their files are."""

import functools
import hashlib
import logging
import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lpafit.common.errors import LpafitError
from lpafit.common.files import as_path, bundled, cache_folder

_PATIENCE = 30  # seconds without an answer from the server


@dataclass(frozen=True)
class Dataset:
    """An entry of datasets/catalog.toml, or a model's example. One without a `url` is bundled.

    With `counts`, the file is read as it stands, under its own headings. Without, its own model
    reads it first, and other models get that tidy table.
    """

    name: str
    model: str
    file: str
    description: str
    credit: str
    simulated: bool = False
    sheet: str | None = None
    url: str | None = None
    sha256: str | None = None
    counts: Sequence[str] = ()  # headings, in the order of the model's stages
    time: str | None = None
    culture: str | None = None
    example_series: int | None = None  # of a collection, in which a series must be selected


@functools.cache
def entries() -> dict[str, Dataset]:
    """Every dataset, by name."""
    document = tomllib.loads(bundled("catalog.toml").read_text(encoding="utf-8"))
    for model in sorted(path.stem[8:] for path in bundled("").glob("example-*.csv")):
        document[f"example-{model}"] = {
            "model": model,
            "file": f"example-{model}.csv",
            "simulated": True,
            "description": f"Simulated from the {model} model: 4 cultures, 31 censuses",
            "credit": "Simulated by lpafit; the file's first line gives the parameters",
        }
    return {name: Dataset(name, **entry) for name, entry in document.items()}


def find(data: object) -> Dataset | None:
    """The dataset that `data` names. A Path is always a file."""
    return entries().get(data) if isinstance(data, str) else None


def dataset_model(data: object) -> str | None:
    """The name of the model that a dataset is meant for; None if `data` is not a dataset."""
    dataset = find(data)
    return dataset.model if dataset else None


def _downloads() -> Path:
    return cache_folder() / "data"


def _in_own_folder(dataset: Dataset) -> Path | None:
    folder = os.environ.get("LPAFIT_DATA")
    return as_path(as_path(folder) / dataset.file) if folder else None


def _intact(path: Path, dataset: Dataset) -> bool:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == dataset.sha256
    except OSError:
        return False


def at_hand(dataset: Dataset) -> Path | None:
    """The dataset's file, if it can be had without a download."""
    if dataset.url is None:
        return bundled(dataset.file)
    if (own := _in_own_folder(dataset)) and _intact(own, dataset):
        return own
    try:
        cached = _downloads() / dataset.file
    except LpafitError:  # there is no cache
        return None
    return cached if _intact(cached, dataset) else None


def locate(dataset: Dataset) -> Path:
    """The dataset's file: bundled, in the folder LPAFIT_DATA, or downloaded once."""
    own = _in_own_folder(dataset)
    if dataset.url and own and own.exists() and not _intact(own, dataset):
        raise LpafitError(
            f"{own} is not the published file of the dataset {dataset.name!r}: it cannot be read, "
            f"or its sha256 is not {dataset.sha256}. Replace it with {dataset.url}, or give its "
            "path in place of the dataset's name to read it as it is."
        )
    return at_hand(dataset) or _download(dataset)


def _download(dataset: Dataset) -> Path:
    import pooch

    logging.getLogger("lpafit").info(f"Downloading {dataset.file} from {dataset.url}")
    folder, log = _downloads(), pooch.get_logger()
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        fetch = pooch.HTTPDownloader(timeout=_PATIENCE)
        known = f"sha256:{dataset.sha256}"
        return Path(pooch.retrieve(dataset.url, known, dataset.file, folder, downloader=fetch))
    except (OSError, ValueError) as error:
        # The errors of `requests` are OSErrors; pooch raises ValueError for a wrong checksum.
        cause = type(error).__name__ if isinstance(error, OSError) else "its sha256 is wrong"
        raise LpafitError(
            f"The dataset {dataset.name!r} could not be downloaded ({cause}). Get {dataset.url} "
            f"and save it as {folder / dataset.file}, or as {dataset.file} in the folder "
            "that the environment variable LPAFIT_DATA names. The dataset 'example' needs no "
            "download."
        ) from None
    finally:
        log.setLevel(level)
