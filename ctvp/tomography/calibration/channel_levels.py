"""The levels at which a scan's channels are fitted jointly, and each channel's own intensity corrections.

Both are checkpointed, so that a resumed run continues exactly as an uninterrupted one would.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.tomography.calibration.channel_terms import ChannelSumTerm, WeightedChannel
from ctvp.tomography.calibration.coarse_alignment import build_wide_priors
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.level import Level
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.noise_estimation import estimate_noise_spectrum
from ctvp.tomography.model.parameter_set import ParameterSet, build_nominal_parameters, replace_poses
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum
from ctvp.tomography.supports import build_scan_model

_MIN_INFORMATION_FRACTION = 0.05  # of the most informative channel's, in either shift, for the last level
_TINY = 1e-30


class ChannelLevels:
    """The channels of the scan whose reference channel is in the `pyramid`. Without channels there are no levels."""

    def __init__(self, pyramid: Pyramid, runtime: Runtime) -> None:
        self._pyramid, self._checkpoints = pyramid, runtime.checkpoints
        self._names = list(pyramid.statistics.channels)
        self._has_signal = np.array([not channel.is_empty for channel in pyramid.statistics.channels.values()], bool)

    @property
    def levels(self) -> list[Binning]:
        """The last two levels. The first of them determines which channels the second uses."""
        return self._pyramid.levels[-2:] if self._has_signal.sum() > 1 else []

    def refine(self, level: Binning, estimate: Estimate, progress: Callable[[float], None]) -> Estimate:
        """Return the estimate after one of the `levels`."""
        is_fitted = self._has_signal
        if level != self.levels[0]:
            information = self._load_information(self.levels[0])
            is_fitted = (information > _MIN_INFORMATION_FRACTION * information.max(axis=0)).any(axis=1)
        poses = tuple(block for block in self._pyramid.parameters.per_view if block.is_pose)
        parameters = replace(
            self._pyramid.parameters, per_view=poses, global_corrections=(), usable_views=estimate.inliers
        )
        pyramid = self._pyramid.with_parameters(parameters)
        channel_parameters = {
            name: self.fit_channel_parameters(name, estimate) for name in compress(self._names, is_fitted)
        }
        spectra: dict[str, NoiseSpectrum] = {}
        channels: list[WeightedChannel] = []  # of the latest round

        def build_term(x: Float64Array, weights: Float64Array) -> ChannelSumTerm:
            channels.clear()
            for name, channel_x in channel_parameters.items():
                model = _build_channel_model(pyramid, name)
                if name not in spectra and not model.statistics.weighting.poisson_noise:  # Poisson noise is white
                    spectra[name] = estimate_noise_spectrum(model, level, replace_poses(channel_x, x), weights)
                term = pyramid.build_streamed_term(model, level, x, weights, spectra.get(name))
                scale = pyramid.statistics.noise / (model.statistics.noise or np.inf)
                channels.append(WeightedChannel(term, channel_x, weights > 0, scale))
            return ChannelSumTerm(channels, parameters.get_observable_blocks(level))

        refined = Level(pyramid, level, build_term).refine(estimate, progress)
        information = np.zeros((len(is_fitted), 2))
        information[is_fitted] = [channel.information for channel in channels]
        self._checkpoints[_format_information_key(level)] = {"information": information + _TINY * is_fitted[:, None]}
        return refined

    def compute_information_fractions(self) -> dict[str, float]:
        """Return each channel's fraction of the information on the shifts at the last level."""
        information = (
            self._load_information(self.levels[-1]) if self.levels else self._has_signal[:, None].astype(float)
        )
        is_measured = information.max(axis=0, initial=0) > 2 * _TINY
        fractions = information @ (1 / (information.sum(axis=0) + _TINY) * is_measured)
        return dict(zip(self._names, (fractions / (fractions.sum() or 1.0)).tolist(), strict=True))

    def fit_channel_parameters(self, name: str, estimate: Estimate) -> Float64Array:
        """Return a channel's own x. Its intensity terms are smooth, so one coarse level with fixed poses fits them."""
        model, key = _build_channel_model(self._pyramid, name), f"channel_parameters/{self._names.index(name)}"
        x, common = replace_poses(build_nominal_parameters(model.statistics), estimate.x), self._pyramid.parameters
        if model.statistics.is_empty:
            return x
        if key not in self._checkpoints:
            per_view = tuple(block for block in common.per_view if not block.is_pose)
            parameters = ParameterSet(x, per_view, False, estimate.inliers, common.global_corrections)
            pyramid = self._pyramid.create_channel_pyramid(model, parameters, x)
            start = Estimate.from_parameters(x, estimate.weights, build_wide_priors(pyramid, 0 * x))
            self._checkpoints[key] = {"x": Level(pyramid, pyramid.levels[0]).refine(start, lambda fraction: None).x}
        return replace_poses(self._checkpoints[key]["x"], x)

    def has_information(self, level: Binning) -> bool:
        """Return whether the checkpoint that `refine` saves for `level` is intact."""
        return _format_information_key(level) in self._checkpoints

    def _load_information(self, level: Binning) -> Float64Array:
        return self._checkpoints[_format_information_key(level)]["information"]


def _build_channel_model(pyramid: Pyramid, name: str) -> ScanModel:
    statistics = replace(pyramid.statistics.channels[name], sample_plane=pyramid.model.support.sample_plane)
    return build_scan_model(statistics, pyramid.model.regulariser)


def _format_information_key(level: Binning) -> str:
    return f"channel_information/bin_{level.column_factor}"
