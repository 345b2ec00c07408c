"""Which layers a call of `layers` prunes, under which budgets, and why it leaves the others."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchsparse_opt import models
from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.constraints.groups import groups_whole_rows
from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.calibration.placement import Placement
from torchsparse_opt.prune.calibration.survey import TraceSummary
from torchsparse_opt.prune.fitting import check_fit
from torchsparse_opt.prune.lookup import obstacle, refuse_adapters, require_finite_weights

MAX_LAYER_INPUTS = 2**15  # inputs of a layer; the solver holds several square matrices of this side
UNREACHED_REASON = "no row of the batches reaches it"
OUTPUT_LAYER_REASON = (
    "a budget of neurons would remove outputs of the model; name the layer if that is meant"
)


class Selection:
    """The chosen layers. Those that cannot be pruned move to `skipped` as that becomes known.

    A layer that the user has named is never skipped: that raises instead.

    Attributes:
        budgets: The constraint of each chosen layer.
        pools: For each of these, the key of `constraint` that gave it, or None.
        by_weight: The layers of each weight that is to be pruned, by its id.
    """

    def __init__(self, placement: Placement, constraint: Any, patterns: Any) -> None:
        self.placement, self.model = placement, placement.model
        self.every = models.find_layers(self.model)
        self.owners = models.owners(self.model)
        self.skipped: dict[str, str] = {}
        self.by_weight: dict[int, list[Layer]] = defaultdict(list)
        self.budgets: dict[Layer, Constraint] = {}
        self.pools: dict[Layer, Any] = {}
        patterns = models.as_patterns(patterns)
        self._assign(constraint, patterns)
        keyed = constraint.items() if isinstance(constraint, Mapping) else ()
        given = [*(patterns or ()), *(key for key, budget in keyed if budget is not None)]
        named = models.singled_out(self.every, given)
        exact = (x for x in given if models.is_exact(self.every, x))
        asked = [*([x] for x in named), *(models.matching(self.every, x, "layers") for x in exact)]
        self._exempt_output_layers(named)
        #: The names that each exact pattern stands for, of which some layer has to be pruned.
        self._asked = [{x.name for x in found if x in self.budgets} for found in asked]
        refuse_adapters(self.model, self.budgets)
        for layer in self.budgets:
            offloaded = id(layer.tensor) in placement.offloaded
            if reason := obstacle(layer, experts=True, offloaded=offloaded) or self._tie(layer):
                self._leave(layer, reason)
            else:
                self._check(layer)
                self.by_weight[id(layer.weight)].append(layer)
        self.require_some(self.by_weight)
        if patterns is None and not isinstance(constraint, Mapping):
            self._report_unselected()

    def layers(self, trace: TraceSummary) -> list[Layer]:
        """One layer for each weight that the trace shows can be pruned."""
        for weight in list(self.by_weight):
            if weight in trace.other_uses:
                self.skip(weight, "the model computes with its weight other than by calling it")
            elif weight not in trace.biases:
                self.skip(weight, UNREACHED_REASON)
        return [tied[0] for tied in self.by_weight.values()]

    def skip(self, weight: int, reason: str) -> None:
        for layer in self.by_weight.pop(weight):
            self._leave(layer, reason)

    def require_some(self, found: Any) -> None:
        if not found:
            reasons = "; ".join(f"{name!r}: {why}" for name, why in list(self.skipped.items())[:5])
            raise ValueError(f"none of the chosen layers can be pruned. {reasons}")

    def has_free_bias(self, layer: Layer, trace: TraceSummary) -> bool:
        """Whether the bias goes with this weight always, and with nothing else."""
        bias = id(layer.bias)
        if layer.bias is None or len(self.owners[bias]) > 1 or bias in trace.other_uses:
            return False
        return layer.kind is not Kind.EXPERTS and trace.biases.get(id(layer.weight), {bias}) == {
            bias
        }

    def _leave(self, layer: Layer, reason: str) -> None:
        self.skipped[layer.name] = reason
        if any(layer.name in names and names <= self.skipped.keys() for names in self._asked):
            raise ValueError(
                f"layer {layer.name!r} is named in layers= or constraint, but cannot be pruned: "
                f"{reason}"
            )

    def _exempt_output_layers(self, named: set[Layer]) -> None:
        """Exempt the model's output layers from a budget of neurons, unless they are named."""
        unnamed = [x for x in self.budgets if x not in named and x.kind is not Kind.EXPERTS]
        ready = (x for x in unnamed if not obstacle(x, offloaded=True))
        losing = [x for x in ready if groups_whole_rows(self.budgets[x], x.matrix_shape)]
        if losing and len(self.every) > 1:
            outputs = models.output_layers(self.model, self.every)
            for layer in filter(outputs.__contains__, losing):
                del self.budgets[layer]
                self.skipped[layer.name] = OUTPUT_LAYER_REASON

    def _assign(self, constraint: Any, patterns: Any) -> None:
        chosen = models.chosen(self.every, patterns)
        given: dict[Layer, tuple[Any, Constraint | None]]
        if isinstance(constraint, Mapping):
            given = {
                layer: (pattern, None if budget is None else as_constraint(budget))
                for pattern, budget in constraint.items()
                for layer in models.matching(self.every, pattern, "constraint")
            }
            if patterns is not None and (missing := [x.name for x in chosen if x not in given]):
                raise ValueError(
                    f"layers chooses {missing[0]!r}, but constraint has no budget for it"
                )
        else:
            named = [layer for layer in chosen if layer.by_default or patterns is not None]
            given = dict.fromkeys(named or chosen, (None, as_constraint(constraint)))
        for layer in chosen:
            pool, budget = given.get(layer, (None, None))
            if budget is not None:
                self.budgets[layer], self.pools[layer] = budget, pool
        if not self.budgets:
            cause = (
                "layers and constraint choose no" if self.every else "model has no Linear or Conv"
            )
            raise ValueError(f"there is nothing to prune: {cause} layer")

    def _report_unselected(self) -> None:
        """When pruning the whole model, record why each other matrix but embeddings is skipped."""
        for layer in self.every:
            if layer not in self.budgets and layer.name not in self.skipped:
                output = "a language model's output layer stays dense unless layers= names it"
                reason = models.ADAPTER_ADVICE if layer.is_adapter else output
                self.skipped[layer.name] = self._tie(layer) or reason
        known = {layer.module for layer in models.find_layers(self.model, embeddings=True)}
        for name, parameter in self.model.named_parameters():
            holder = name.partition(".parametrizations.")[0]
            owned = holder != name and self.model.get_submodule(holder) in known
            if is_matrix(parameter) and not owned and known.isdisjoint(self.owners[id(parameter)]):
                self.skipped[name] = "it belongs to no Linear, convolution or stack of experts"

    def _check(self, layer: Layer) -> None:
        check_fit(layer, self.budgets[layer], layer.matrix_shape)
        require_finite_weights(layer, self.placement.stored)
        for tied in self.by_weight.get(id(layer.weight), ()):
            if self.budgets[tied] != self.budgets[layer]:
                raise ValueError(
                    f"layers {tied.name!r} and {layer.name!r} share a weight, but constraint "
                    "gives them different budgets"
                )
        if (width := layer.fan_in) > MAX_LAYER_INPUTS:
            raise ValueError(
                f"layer {layer.name!r} has {width:,} inputs, so their Gram matrix alone would take "
                f"{8 * width**2 / 1e9:.0f} GB: leave it out of layers=, or use prune.head for it"
            )

    def _tie(self, layer: Layer) -> str | None:
        chosen = {other.module for other in self.budgets}
        own = id(layer.weight)
        for weight in (own, *self.placement.aliases(layer.weight)):
            for module, name in self.owners[weight].items():
                if module is not layer.module and (module not in chosen or weight != own):
                    return f"its weight is tied to that of {name!r}, which would change too"
        return None


def is_matrix(parameter: nn.Parameter) -> bool:
    return not nn.parameter.is_lazy(parameter) and sum(size > 1 for size in parameter.shape) > 1
