"""The wording of notes and warnings about a calibration."""

from __future__ import annotations

from ctvp.diagnostics import NoteTemplate, WarningTemplate

_CHECK_ANGLES = "The likeliest cause is a wrong range or order of the angles: give the right ones with --angles."


class CalibrationWarning(WarningTemplate):
    TOO_LITTLE_DATA = (
        "Calibration needs at least {min_view_count} views and {min_column_count} columns, but has {view_count} views "
        "and {column_count} binned columns. If the geometry is known, give --calibrate none."
    )
    HALVED_ANGULAR_RANGE = (
        "The poses cannot be trusted, as the model does not fit the views as well as if they span {doubled:.0f} "
        "degrees, not {nominal:.0f}. This looks like a 360 degree scan labelled as 180: give --angles."
    )
    MODEL_MISMATCH = (
        "The poses cannot be trusted, as the model does not fit: {fraction:.0%} of the views' detail is unexplained. "
        + _CHECK_ANGLES
    )
    UNCALIBRATED_MOTION = (
        "The poses cannot be trusted, as the model does not fit: {fraction:.0%} of the views' detail is unexplained. "
        "The likeliest cause is motion that --calibrate leaves out: give --calibrate auto."
    )
    OPPOSITE_VIEW_MISMATCH = (
        "The poses cannot be trusted, as the model does not fit opposite views: they should be mirror images, but "
        "their correlation is {fraction:.0%} too low. The likeliest cause is a sample that changed during the scan: "
        "select a part that did not with --views or --rows. Wrong angles have the same effect."
    )
    SAMPLE_DEFORMED = (
        "The poses cannot be trusted, as the sample deformed during the scan, by up to {pixels:.2g} pixels rms. "
        "To correct that, add deformation to --calibrate, or give --calibrate auto."
    )
    WEAK_DEFORMATION = (
        "The sample seems to deform, but a still sample explains nearly as much of these views, so most of the motion "
        "is undetermined and the volume may be distorted. A full rotation or an interlaced order determines it."
    )
    AXIAL_DEFORMATION_UNKNOWN = (
        "The sample deformed, but {row_count} rows are too few to follow its motion along the axis, which may blur "
        "the volume. Select more rows with --rows, or bin less."
    )
    PARTIAL_DEFORMATION = (
        "The sample deformed, but only {fraction:.0%} of the rows could be calibrated at once, so the rest may be "
        "blurred. Give more --memory, or reconstruct shorter ranges with --rows."
    )
    SAMPLE_CHANGED = (
        "The sample changed abruptly between views {first_view} and {last_view}, which no smooth deformation explains. "
        "The volume mixes both states: reconstruct the views before or after the change with --views."
    )
    END_VIEWS_EXCLUDED = (
        "The poses cannot be trusted, as {view_count} views at the ends of the scan look valid but do not fit the "
        "rest, and were excluded. The likeliest cause is a sample that changed during the scan: select a part that "
        "did not with --views or --rows."
    )
    STRONG_SELF_ABSORPTION = (
        "The centre of rotation is known only to {error:.2g} pixels, as the views are all skewed to one side. The "
        "likeliest cause is self-absorption, which hides the side away from the detector. Calibrate on a line of "
        "higher energy or on the transmission, and give that result as --geometry with --calibrate none."
    )
    VIEWS_NOT_REGISTERED = (
        "{count} of {view_count} views of the flat sample do not match the rest, so their shifts may be wrong by many "
        "pixels. They overlap too little, or show too little detail. Check --axis, or start from a rough alignment "
        "with --geometry."
    )
    LARGE_POSE_ERRORS = (
        "The poses cannot be trusted, as the data determine them only to {error:.2g} pixels. The likeliest cause is "
        "too little detail or too few photons: include more of the sample with --rows."
    )
    LARGE_ANGLE_CHANGES = "The angles moved by {degrees:.2g} degrees rms from the nominal ones. " + _CHECK_ANGLES
    MANY_VIEWS_EXCLUDED = "{excluded_count} of {view_count} views were excluded as outliers. " + _CHECK_ANGLES
    NOT_CONVERGED = (
        "The poses were still moving by {step:.2g} pixels a step when the iteration limit was reached. "
        "To continue, run again with this result as --geometry."
    )


class CalibrationNote(NoteTemplate):
    TOO_FEW_ROWS = "With {row_count} rows, {names} cannot be calibrated."
    POLYNOMIAL_BACKGROUND = (
        "The views have a background that varies within each of them, as when the beam drifts after the flats. "
        "A cubic polynomial is fitted to each view, and subtracted."
    )
    GAIN_CORRECTED = "The gain changes between views, by {deviation:.1%} rms. That was corrected."
    SELF_ABSORPTION_CORRECTED = (
        "The gain slopes across the views by {slope:.2%} per column, as with self-absorption. That was corrected, so "
        "that it does not shift the centre of rotation. Grey values may still be uneven."
    )
    HARDENING_CORRECTED = "Beam hardening made thin parts read {cupping:.0%} too high. That was corrected."
    CORRELATED_NOISE = (
        "The noise of neighbouring pixels is correlated by {correlation:.2f}, as behind a scintillator or a filter. "
        "The fit and the errors allow for that."
    )
    MODERATE_MODEL_ERROR = (
        "The model does not explain {fraction:.0%} of the views' detail, but the geometry is well determined. "
        "Phase-contrast fringes and an uneven beam are the usual causes. The report shows the residual."
    )
    DEFORMATION_CORRECTED = (
        "The sample deformed during the scan, by up to {pixels:.2g} pixels rms from its mean shape. That was "
        "corrected, and the volume shows the mean shape."
    )
    HIDDEN_DEFORMATION = (
        "The views show only {fraction:.0%} of the deformation's motion along {axis}. The rest is along the beam or "
        "looks like another shape, so it can distort the volume without blurring it."
    )
    RANGE_CORRECTED = "The views span {fitted:.1f} degrees, not the nominal {nominal:.1f}. That was corrected."
    UNCERTAIN_RANGE = (
        "The views fit slightly better if their range differs from the nominal {nominal:.0f} degrees by about "
        "{error:.0f}. The nominal range is kept, and the errors of the angles allow for that. Check the angles."
    )
    PERSPECTIVE_FOUND = (
        "The views show a cone or fan beam, with the source {distance:.0f} pixels from the detector. That was "
        "calibrated. For the voxel size, give --source-to-axis, --source-to-detector and --pixel-size."
    )
    SOURCE_DISTANCE_CORRECTED = (
        "The source is {fitted_mm:.4g} mm from the detector, not the stated {stated_mm:.4g} mm. That was corrected. "
        "The voxel size still follows from the stated distances, so check them and the pixel size."
    )
    SHORT_ARC = (
        "The angles span too little to separate the axis position from the sample's position. The sample is kept "
        "inside the volume, and the centre of rotation is only a rough estimate."
    )
    NO_AXIAL_STRUCTURE = (
        "The sample shows no structure along the axis, so motion along it cannot be measured. The errors of shift_v "
        "and pitch reflect that. The volume does not depend on them."
    )
    WEAK_ROLL = (
        "With {row_count} rows, these views hardly determine the roll of the rotation axis. If it may be tilted, "
        "calibrate on more rows."
    )
    WEAK_CENTRE = (
        "The projections are truncated (local tomography) and span under 180 degrees, so the centre of rotation is "
        "only weakly determined. Its error allows for that."
    )
    UNOBSERVABLE_MODES = (
        "Some low-frequency modes of motion ({counts}) look too much like a change of the sample's shape to be "
        "measured. They stay near their nominal values, and the errors allow for them."
    )
    SAMPLE_PLANE = "The flat sample is taken as {thickness:.0f} pixels thick, with a slope of {slope:.1f} degrees."
    SAMPLE_PLANE_OFFSET = "The flat sample lies {offset:.0f} pixels from the volume's centre."
    VOLUME_TOO_THIN = "The volume cuts off part of the sample; --thickness {required_thickness} contains all of it."
    EMPTY_CHANNELS = "Nothing but noise is seen in {names}."
    UNINFORMATIVE_CHANNELS = "The geometry is not fitted to {names}, which would add almost no information."
    CHANNEL_GAIN_CORRECTED = "The gain changes between views in {names}. That was corrected."
    CHANNEL_SELF_ABSORPTION = "Self-absorption is found in {names}, and is corrected to first order only."
