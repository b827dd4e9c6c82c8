"""Notes and warnings about raw values, flats and darks, the signal, phase, and the initial geometry estimate."""

from ctvp.diagnostics import NoteTemplate, WarningTemplate

_AS_TRANSMISSION = "so the signal is taken as transmission, and -log is applied. If it is not, give --signal linear."
_AS_LINEAR = "so the signal is taken as linear: no -log is applied. If it is not, give --signal transmission."
_FLAT_SAMPLE = "The sample is taken as flat and wider than the field of view, like a lamella, a section or a film."
_NEGATIVE_FLOOR = "Line integrals go down to {level:.3g} and no air is visible, so that level is taken as zero."
_NO_AIR = "No air is visible beside the sample, as in local tomography."
_PHASE_CONVENTION = (
    "Matter is taken to {direction} the phase, and each view's offset and ramps are subtracted. "
    "The volume is the phase delay, in radians per voxel edge."
)
_NO_SAMPLE = (
    "The sample is probably outside the field of view or the selected rows; otherwise it was in the beam when the "
    "flats were taken. Check --rows."
)


class SignalNote(NoteTemplate):
    """How the signal was inferred."""

    TRANSMISSION_FROM_FLATS = "The scan has flats, so the signal is taken as transmission, and -log is applied."
    TRANSMISSION_FROM_CONTRAST = f"The sample is darker than its surroundings, {_AS_TRANSMISSION}"
    LINEAR_FROM_CONTRAST = f"The sample is brighter than its surroundings, {_AS_LINEAR}"
    TRANSMISSION_FROM_TILT = f"The views darken as the flat sample is tilted, {_AS_TRANSMISSION}"
    TRANSMISSION_FROM_EXPOSURE = (
        f"The views brighten with the tilt, but their contrast suggests a rising exposure, {_AS_TRANSMISSION}"
    )
    LINEAR_FROM_TILT = f"The views brighten as the flat sample is tilted, {_AS_LINEAR}"
    TRANSMISSION_FROM_SKEWNESS = f"The sample's features are mostly darker than their surroundings, {_AS_TRANSMISSION}"
    LINEAR_FROM_SKEWNESS = f"The sample's features are mostly brighter than their surroundings, {_AS_LINEAR}"
    LINEAR_FROM_NEGATIVE_VALUES = f"The values are not all positive, {_AS_LINEAR}"
    COUNTS_FROM_CHANNELS = (
        "The scan has channels, so the signal is taken as counts. If it is not, give --signal linear."
    )
    PHASE_FROM_COMPLEX_FRAMES = "The frames are complex, so the signal is taken as phase."
    PHASE_FROM_WRAPPING = "The values wrap at 2 pi, so the signal is taken as phase. If it is not, give --signal."


class RawValueNote(NoteTemplate):
    """How stored values were decoded, masked and normalised."""

    SIGNED_OFFSET = "The values are signed, and are taken as counts with zero at -{offset}: {offset} is added."
    INTEGER_WRAP_UNDONE = (
        "The {stack} wrapped around the range of their {bit_count} bits. "
        "They are read as running from {min_value} to {max_value}."
    )
    SENTINEL_PIXELS_MASKED = (
        "Masked {masked_count} of the {sampled_count} pixels sampled ({percent:.2g}%) "
        "as gaps, borders or bad pixels that are marked with {sentinels}."
    )
    INVALID_PIXELS_MASKED = (
        "Masked {masked_count} of the {sampled_count} pixels sampled ({percent:.2g}%): "
        "{causes}, hit by a zinger, NaN, below the dark level, or in a strong stripe one pixel wide."
    )
    DIM_FLATS_EXCLUDED = "Excluded {excluded_count} flat frames, which were dim."
    EXPOSED_DARKS_EXCLUDED = "Excluded {excluded_count} of {frame_count} dark frames, which were exposed to the beam."
    FLATS_INTERPOLATED = "Flats are interpolated between {group_count} groups."
    ALREADY_NORMALISED = "There are no flats; the values are taken as already divided by the open beam."
    OPEN_BEAM_ESTIMATED = "There are no flats; the open beam is taken from the brightest pixels, at about {level:.4g}."
    DARKS_MISSING = (
        "There are flats but no darks, so the camera's offset is taken as zero. If it is not, dense regions "
        "read too low: grey values depend on the missing darks. Give them with --darks."
    )
    FLAT_EXPOSURE_DIFFERS = (
        "The air in the views has {ratio:.3g} times the intensity of the flats, which may be of another exposure. "
        "Grey values are taken relative to that air."
    )
    ZERO_FROM_FLATS = (
        f"{_NO_AIR} Grey values rely on the flat-field correction: flats of another exposure would add a smooth bias "
        "that the views cannot reveal."
    )
    ZERO_UNKNOWN = (
        f"{_NO_AIR} Without flats, grey values are known only up to a smooth offset, and may be negative. "
        "Give the flats with --flats."
    )
    AIR_LEVEL_SUBTRACTED = "Air reads {level:.3g}, not zero; this background is subtracted."
    NEGATIVE_FLOOR_SUBTRACTED = f"{_NEGATIVE_FLOOR} The beam may have drifted since the flats. Check --flats."


class RawValueWarning(WarningTemplate):
    """Defects of the stored values that could not be corrected."""

    INTEGER_WRAP_AMBIGUOUS = (
        "The {stack} seem to have wrapped around the range of their {bit_count} bits, and span too much of it "
        "for that to be undone. Export them in a wider integer type."
    )
    DETECTOR_SATURATED = (
        "The detector saturated, which clipped {clipped_pixels}. Saturated pixels of the projections are masked, "
        "and grey values and outlines may be wrong. Shorten the exposure."
    )
    AIR_IS_CONSTANT = (
        "Air reads exactly {level:g}, which is taken to mean data without noise. If the detector saturated at that "
        "count instead, grey values and outlines are wrong: shorten the exposure."
    )
    BELOW_DARK_LEVEL = (
        "{percent:.0f}% of the views' area reads well below the darks. The darks are probably of "
        "another exposure, or were subtracted already. Give the matching ones with --darks."
    )
    FLAT_EXPOSURE_UNKNOWN = (
        "The views are up to {ratio:.3g} times as bright as the flats, and show no air from which to correct that. "
        "The flats are probably of another exposure, so grey values have an unknown smooth offset. Give matching "
        "ones with --flats."
    )
    OPAQUE_RAYS = (
        "The sample is opaque to {percent:.2g}% of the rays (photon starvation), so its densest parts read too low and "
        "cause streaks. Scan at a higher energy or with a longer exposure, or select other rows with --rows."
    )
    MANY_PIXELS_MASKED = (
        "{percent:.0f}% of the pixels are masked, as they are NaN, a constant that marks gaps, or at or below the dark "
        "level. Unless the frames have such gaps, the darks or flats do not match them: check --darks and --flats."
    )
    ONLY_NOISE = f"The views show nothing but noise. {_NO_SAMPLE}"
    LOW_SIGNAL_TO_NOISE = f"The views show little more than noise. {_NO_SAMPLE}"
    INVERTED_CONTRAST = (
        "The sample reads lower than its surroundings, which a non-negative volume cannot represent. The signal is "
        "probably wrong; otherwise the flats or the sign of the data are. Check --signal."
    )
    LARGE_NEGATIVE_FLOOR = f"{_NEGATIVE_FLOOR} The signal is probably wrong; otherwise the flats are. Check --signal."


class PhaseNote(NoteTemplate):
    """How phase frames were converted to line integrals."""

    PHASE_CONVENTION = _PHASE_CONVENTION
    PHASE_UNWRAPPED = "The phase of {view_count} views was unwrapped. " + _PHASE_CONVENTION
    PHASE_PIXELS_MASKED = "{percent:.2g}% of the pixels hold no phase: they are unilluminated, NaN or constant padding."
    RESIDUES_MASKED = "Phase vortices (residues) were masked in {views}, with up to {percent:.2g}% of a view."
    RESIDUES_FILL_VIEWS = "Phase vortices (residues) corrupt all of {views}, which cannot be used."
    PHASE_IGNORES_FLATS = "Flats and darks do not apply to phase, and were ignored."
    BACKGROUND_UNDETERMINED = (
        "No air is seen beside the sample, so grey values are known only up to a low-frequency background."
    )


class PhaseWarning(WarningTemplate):
    """Phase that cannot be unwrapped reliably."""

    UNWRAPPING_UNRELIABLE = (
        "Most views are full of phase vortices (residues), or of steps near pi between pixels, so unwrapping may have "
        "lost multiples of 2 pi. The phase is too noisy or too steep: retrieve it with more photons or finer pixels."
    )


class InitialGeometryNote(NoteTemplate):
    """What was inferred about the rotation axis and the shape of the sample."""

    FLAT_SAMPLE = _FLAT_SAMPLE
    FLAT_SAMPLE_THICKNESS_ESTIMATED = f"{_FLAT_SAMPLE} If its volume is too thin, give --thickness."
    AXIS_MADE_VERTICAL = (
        "The frames are {method} internally to make the rotation axis vertical. "
        "The poses refer to the frames as stored."
    )
    ROWS_ALONG_AXIS = (
        "--rows counts the stored rows, which here run along the axis. To choose slices, add --axis horizontal."
    )
    GEOMETRY_REPLACED = (
        "The given geometry did not fit the views, and was corrected by {pixels:.2g} pixels rms. It may be for another "
        "binning, stack or order of the views."
    )
    MIRROR_AMBIGUITY = (
        "The axis lies {degrees:.1f} degrees from the vertical{nominal}. Images cannot distinguish that from "
        "{mirrored_degrees:.1f}, which mirrors the volume. If that is right, give it with --axis."
    )


class InitialGeometryWarning(WarningTemplate):
    """Disagreements between the views and the nominal geometry."""

    AXIS_NOT_VERTICAL = (
        "The views suggest that the rotation axis lies {degrees:.0f} degrees from where --axis puts it. "
        "That option is probably wrong. Leave it out to have the axis estimated."
    )
    PITCH_MISMATCH = (
        "Adjacent views match as those of a flat sample do at a pitch of about {estimated_degrees:.0f} degrees, "
        "not {nominal_degrees:.3g}. The pitch is probably wrong; otherwise the angles or the direction of rotation "
        "are. Give the pitch with --pitch."
    )
    GEOMETRY_MISMATCH = (
        "The given geometry does not fit the views: one that differs by {pixels:.2g} pixels rms fits much better. It "
        "is probably for another binning, stack or order of the views. Scale its shifts, or give --calibrate auto."
    )
    VIEWS_SHUFFLED = (
        "Views correlate better with some at distant angles than with their neighbours. The angles are probably in "
        "another order than the frames, as when a stack in dose-symmetric, bidirectional or interlaced order of "
        "acquisition has sorted angles, or the reverse. Give each frame's angle with --angles."
    )
    VIEWS_UNCORRELATED = (
        "Views at adjacent angles hardly correlate. The angles may be in another order than the frames, or the stack "
        "may not be a series of views of one sample. Check --angles."
    )
    VIEWS_STATIC = (
        "The views do not change with the angle. The sample probably did not rotate, or the stack repeats one view; "
        "otherwise the detector's fixed pattern hides the sample. Give the file that holds the rotation series."
    )
