"""Tests of when an information criterion is unreliable, so that cross-validation must choose."""

from .builder import MIN_RELATIVE_GAIN, PathBuilder
from .criteria import Information, weights_warning
from .folds import class_counts
from .observations import Observations

MIN_EVENTS_PER_COEF = 5  # rows that each coefficient needs (Vittinghoff and McCulloch, 2007)
# the significance level of the test that the choice leaves signal in its residuals
MAX_P_VALUE_TO_VALIDATE = 1e-3


def is_unsound(builder: PathBuilder, counted: Observations, open_ended: bool) -> bool:
    """Whether n is ambiguous, or too small. If `open_ended`, any size was allowed."""
    scorer, chosen = builder.scorer, builder.chosen
    assert isinstance(scorer, Information)
    if chosen is None:
        return False
    if weights_warning(scorer, counted, builder.models, chosen):
        return True
    if builder.fitter.is_unlimited(chosen):
        return False
    if chosen == builder.scored[-1]:  # the rows can judge no larger size, or none was asked for
        return open_ended or chosen < max(builder.models)
    return _has_few_rows(builder, scorer, chosen)


def omits_signal(builder: PathBuilder) -> bool:
    """Whether the chosen model omits a significant and material amount of signal."""
    scorer, chosen = builder.scorer, builder.chosen
    assert isinstance(scorer, Information)
    if chosen is None:
        return False
    larger = (model for size, model in builder.models.items() if size > chosen)
    savings = (scorer.expected_saving(builder.models[chosen], model) for model in larger)
    return (
        max(savings, default=0.0) > MIN_RELATIVE_GAIN
        and builder.p_value(chosen) < MAX_P_VALUE_TO_VALIDATE
    )


def _has_few_rows(builder: PathBuilder, scorer: Information, chosen: int) -> bool:
    """Whether the rows are too few for the likelihood to judge the next size."""
    assert scorer.glm is not None
    model = builder.models[chosen]
    following = builder.models[next(size for size in builder.scored if size > chosen)]
    needed = MIN_EVENTS_PER_COEF * scorer.terms(following).d
    if (counts := class_counts(scorer.glm)) is None:
        return scorer.n * scorer.outputs < needed
    # Nearly separated classes leave less deviance than one more feature costs.
    separated = scorer.deviance(model) < scorer.size_penalty(following) - scorer.size_penalty(model)
    return separated or scorer.n * float(1 - counts.max() / counts.sum()) < needed
