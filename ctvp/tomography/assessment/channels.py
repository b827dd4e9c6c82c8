"""The calibration of each channel as the result stores it, and the notes on the channels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctvp.diagnostics.calibration import CalibrationNote
from ctvp.geometry.parameters import BACKGROUND, GAIN, SELF_ABSORPTION
from ctvp.tomography.calibration.channel_levels import ChannelLevels
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.model.parameter_set import extract_corrections
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.results import Calibration, ChannelCalibration, InitialCalibration

Channels = dict[str, ChannelCalibration]


def get_initial_channels(statistics: ScanStatistics, start: InitialCalibration | None) -> Channels:
    """Return the channels of `start`. One that it lacks has its air level as background, and no correction."""
    channels = {
        name: ChannelCalibration(np.full(statistics.shape[0], channel.air_level))
        for name, channel in statistics.channels.items()
    }
    initial = start.channels if start else {}
    if not statistics.models_background:
        initial = {name: replace(channel, background=0 * channel.background) for name, channel in initial.items()}
    return {name: replace(initial.get(name, channel), information_fraction=0.0) for name, channel in channels.items()}


def fit_channels(levels: ChannelLevels, estimate: Estimate) -> Channels:
    """Return each channel's intensity terms for the final poses."""
    channels = {}
    for name, fraction in levels.compute_information_fractions().items():
        x = levels.fit_channel_parameters(name, estimate)
        channels[name] = ChannelCalibration(x[:, BACKGROUND], extract_corrections(x), fraction)
    return channels


def attach_channels(calibration: Calibration, statistics: ScanStatistics, channels: Channels) -> Calibration:
    """Return `calibration` with these `channels` in place of the intensity terms of the reference channel."""
    if not channels:
        return calibration
    empty = [name for name, channel in statistics.channels.items() if channel.is_empty]
    fitted = [name for name, channel in channels.items() if channel.information_fraction]
    subjects = {
        CalibrationNote.EMPTY_CHANNELS: empty,
        CalibrationNote.UNINFORMATIVE_CHANNELS: [name for name in channels if fitted and name not in fitted + empty],
        CalibrationNote.CHANNEL_GAIN_CORRECTED: _list_corrected(channels, GAIN.name),
        CalibrationNote.CHANNEL_SELF_ABSORPTION: _list_corrected(channels, SELF_ABSORPTION.name),
    }
    notes = (*calibration.notes, *(note.format(names=", ".join(names)) for note, names in subjects.items() if names))
    background = np.sum([channel.background for channel in channels.values()], axis=0)
    return replace(calibration, channels=channels, background=background, intensity_corrections={}, notes=notes)


def _list_corrected(channels: Channels, correction: str) -> list[str]:
    return [name for name, channel in channels.items() if correction in channel.intensity_corrections]
