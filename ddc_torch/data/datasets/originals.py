"""The publishers' files: their addresses and checksums, and where a sound copy is found."""

import os
from pathlib import Path

import pandas as pd

from ddc_torch.data.files import read_table
from ddc_torch.errors import FileError

HOST = "https://raw.githubusercontent.com/"
_ZURCHER = (
    "OpenSourceEconomics/zurcher-data/d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data/"
)
_EPL = "jrblevin/epl-replication/ab20cf057c991fbaf5759f46f0caeaba33b4d0a8/application/"
_RESPY = "OpenSourceEconomics/respy/91e8a193fb7d5cf7212c15e50ae43f810bb9b1eb/respy/tests/resources/"
_COURSE = (
    "OU-PhD-Econometrics/fall-2020/632d88f1c76965ed2670b3d9d811afcba31a4b04/ProblemSets/PS5-ddc/"
)
_CINEMAS = (
    "jtilly/very-simple-theory-replication/d55e4995e0720eeeebd13686de1e422789db66f5/actyR/data/"
)
FILES = {
    "g870.asc": (_ZURCHER, "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042"),
    "rt50.asc": (_ZURCHER, "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a"),
    "t8h203.asc": (_ZURCHER, "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684"),
    "a530875.asc": (_ZURCHER, "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab"),
    "clubstore_county.csv": (
        _EPL,
        "ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29",
    ),
    "ptrans.txt": (_EPL, "6ece9f5408b045e9a234b07a44bda6ce17700e5c2132ee478a1890cb60dcc9ae"),
    "kw_97_data.csv": (_RESPY, "20abcedcb65f310b248d85e2437dd1cc5c3c3a3f6e8d95b10626fbb45cb3d94a"),
    "busdata.csv": (_COURSE, "f869c3f7897e181b06470a431d100135712846c0779b4a10d8b448ed2d69fe71"),
    "firms.csv": (_CINEMAS, "e228657428384febe3f9adc9fb513bc3160a428b0542d80dd7deb2f4c4be0fb0"),
    "population.csv": (
        _CINEMAS,
        "d180cb756ab47f6f915cd297f8799823cf5727a31627dac329211bc1a1333be8",
    ),
}
"""Each one's folder at the host, which is pinned to a commit, and its SHA-256."""


def original(name: str) -> Path:
    """Find the file under DDC_TORCH_DATA, or else in the cache, downloading it if need be."""
    import pooch  # Every run of the command imports this module, and few need it.

    folder, checksum = FILES[name]
    address = HOST + folder + name
    if (path := local(name)) is not None:
        if pooch.file_hash(str(path)) != checksum:
            raise FileError(
                f"{path} is not the publisher's file: its checksum differs, as it does after an "
                f"editor has saved it. Remove it, or download it again from {address}. To use a "
                "version of your own, read it with ddc.read_table, or give it as data.path."
            )
        return path
    cache = Path(os.environ.get("DDC_TORCH_CACHE") or pooch.os_cache("ddc_torch")).expanduser()
    offline = f"save {address} in a folder, and set the environment variable DDC_TORCH_DATA to it"
    try:
        return Path(pooch.retrieve(address, f"sha256:{checksum}", name, cache))
    except OSError as error:
        # An error of the network has no file's name, and one of the cache has.
        if error.filename or isinstance(error, PermissionError):
            remedy = "Set the environment variable DDC_TORCH_CACHE to a folder that you can write."
            raise FileError(f"Cannot keep {name} in {cache}: {error}. {remedy}") from error
        raise FileError(
            f"Cannot download {name} ({type(error).__name__}). Check the network, or {offline}."
        ) from error
    except ValueError as error:
        raise FileError(
            f"The download of {name} has another checksum than the publisher's file, and was not "
            f"kept. A proxy or a login page may have answered. Try again, or {offline}."
        ) from error


def local(name: str) -> Path | None:
    """Find a file of this name in the folder DDC_TORCH_DATA, or in one directly inside it."""
    if not (typed := os.environ.get("DDC_TORCH_DATA")):
        return None
    if not (folder := Path(typed).expanduser()).is_dir():
        raise FileError(f"DDC_TORCH_DATA is {typed}, which is no folder. Correct it, or unset it.")
    paths = [folder / name, folder / "originals" / name, *sorted(folder.glob(f"*/{name}"))]
    return next(filter(Path.is_file, paths), None)


def tidy_copy(name: str, *sources: str) -> pd.DataFrame | None:
    """Read the tidy file under DDC_TORCH_DATA, if it stands there in place of these originals."""
    path = None if sources and all(map(local, sources)) else local(name)
    return None if path is None else read_table(path).reset_index(drop=True)
