"""Sentences of the `message` of an exponential fit or a trimmed fit."""

from ctvp.diagnostics import NoteTemplate, WarningTemplate


class ExpfitNote(NoteTemplate):
    """How an exponential fit was obtained."""

    FIT_CONVERGED = "Converged in {iteration_count} iterations."
    FIT_RESTARTED = "The initial rates led to a poor fit, so the fit was restarted from other rates."
    RATE_AT_BOUND = "A rate is at its bound, which its standard error does not account for."


class ExpfitWarning(WarningTemplate):
    """Why an exponential fit is unreliable."""

    FIT_ITERATION_LIMIT = "The fit did not converge in {iteration_count} iterations. Raise max_iterations."
    FIT_STALLED = (
        "The fit did not converge: no step reduces the objective after {iteration_count} iterations. "
        "Check that the basis is a smooth function of the rates."
    )
    RATES_UNDETERMINED = (
        "Not identifiable: the data do not determine the rates {rates}. Fit fewer components, or bound the rates."
    )
    RATES_UNRESOLVED = "Not identifiable: the rates {rates} differ by less than a standard error. Fit fewer components."
    COLUMNS_DEPENDENT = (
        "Not identifiable: the basis columns are linearly dependent, so their amplitudes are not unique. "
        "Remove a column or a component."
    )
    NO_DEGREES_OF_FREEDOM = (
        "Not identifiable: there are no more samples than parameters, so the noise variance cannot be estimated. "
        "Fit fewer components."
    )
    AMPLITUDE_OUT_OF_RANGE = (
        "An amplitude at t = 0 is outside the floating-point range. Measure t from the first sample."
    )


class TrimmingNote(NoteTemplate):
    """How a trimmed fit was obtained."""

    TRIMMING_CONVERGED = "Converged."


class TrimmingWarning(WarningTemplate):
    """Why a trimmed fit is unreliable."""

    TRIMMING_NOT_CONVERGED = "Not converged after {iteration_count} iterations. Try another keep or seed."
    PREDICTORS_DEPENDENT = (
        "Not identifiable: the predictors are linearly dependent on the inliers. Remove a predictor, or raise keep."
    )
