"""Classification of files, datasets and table columns by keywords in their names."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

# _WORDS must match a whole word; _SUBSTRINGS may occur anywhere in a word.
_DARK_SUBSTRINGS = ("dark", "drk")
_DARK_WORDS = {"dc", "df", "di", "bias"}
_FLAT_SUBSTRINGS = ("flat", "white", "bright", "openbeam", "refhst")
_FLAT_WORDS = {"ff", "ob", "io", "ref", "refs", "reference", "open", "bkg", "bg", "background", "empty", "air", "gain"}
_ANGLE_SUBSTRINGS = ("angle", "angul", "ángul", "angol", "theta", "tilt", "rotation", "winkel", "θ", "角度", "угол")
_ANGLE_WORDS = {"ang", "rot", "phi", "omega", "alpha", "deg", "degree", "degrees", "rad", "radians"}
_ANGLE_WORDS |= {"srot", "somega", "samrot", "hrsrot", "mrsrot"}  # rotation motors at the ESRF and at PSI
_COUNTER_WORDS = {"frame", "image", "img", "view", "projection", "proj", "index", "idx", "counter", "file"}
_TIME_WORDS = {"order", "acquisition", "acq", "time"}
_PROJECTION_SUBSTRINGS = ("sino", "proj", "prj", "tilt", "radiog")
_AUXILIARY_SUBSTRINGS = ("recon", "phantom", "truth", "mask", "support", "weight", "volume", "slice")
_AUXILIARY_WORDS = {"rec", "fbp", "sirt", "vol", "gt", "true", "roi", "thumbnail", "overview", "preview"}
_AUXILIARY_WORDS |= {"err", "error", "uncert", "sigma", "variance", "dq", "quality", "flags"}  # FITS extensions


def split_words(name: str) -> list[str]:
    """Return the runs of letters in `name` in lower case, splitting camelCase."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def get_descriptive_name(path: str) -> str:
    """Return the name of the HDF5 dataset at `path`, or that of its group if the name is "data" or "value"."""
    group, _, name = path.rpartition("/")
    return group.rpartition("/")[2] if name in ("data", "value") else name


def classify_reference(name: str, ignored_words: Collection[str] = ()) -> str | None:
    """Return "darks" or "flats" if a word of `name`, other than `ignored_words`, denotes them; otherwise None."""
    words = [word for word in split_words(name) if word not in ignored_words]
    if _has_keyword(words, _DARK_WORDS, _DARK_SUBSTRINGS):
        return "darks"
    if _has_keyword(words, _FLAT_WORDS, _FLAT_SUBSTRINGS) or any(word.endswith("bak") for word in words):
        return "flats"
    return None


def is_angle_name(name: str) -> bool:
    """Return whether `name` denotes a rotation or tilt angle."""
    return _has_keyword(split_words(name), _ANGLE_WORDS, _ANGLE_SUBSTRINGS)


def is_view_name(name: str) -> bool:
    """Return whether the axis label `name` denotes the views."""
    return is_angle_name(name) or name.lower().removesuffix("s") in ("view", "projection")


def is_counter_name(name: str) -> bool:
    """Return whether `name` denotes the index of a frame in its stack or series, rather than in time."""
    return not _COUNTER_WORDS.isdisjoint(split_words(name)) and not is_time_name(name)


def is_time_name(name: str) -> bool:
    """Return whether `name` denotes the time or the order of acquisition."""
    return not _TIME_WORDS.isdisjoint(split_words(name))


def is_projection_name(name: str) -> bool:
    """Return whether `name` denotes projections or sinograms."""
    return any(substring in name.lower() for substring in _PROJECTION_SUBSTRINGS)


def is_auxiliary_image_name(name: str) -> bool:
    """Return whether `name` denotes an image that is often saved with a scan: a reconstruction, phantom or mask."""
    return _has_keyword(split_words(name), _AUXILIARY_WORDS, _AUXILIARY_SUBSTRINGS)


def _has_keyword(words: Iterable[str], keywords: Collection[str], substrings: Collection[str]) -> bool:
    return any(word in keywords or any(substring in word for substring in substrings) for word in words)
