"""Running a student or a teacher on stored batches, with other weights or only in part."""

import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, Self

from torch import Tensor, nn

from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import Stop, intercepted
from torchsparse_opt.prune.calibration.disk_list import DeviceMemoryLimit, DiskList
from torchsparse_opt.prune.calibration.padding.tracking import Padding, PaddingMasks
from torchsparse_opt.prune.calibration.placement import Placement
from torchsparse_opt.prune.calibration.replay import Replay
from torchsparse_opt.prune.calibration.trace import Span, Trace, agree, fingerprint
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.torch_internals import own_buffers, own_parameters, tree_flatten

from .outputs import predictions

Values = Mapping[int, Tensor]
"""Tensors that stand in for a model's parameters, by the ids of those."""

HELD_OUT_INTERVAL = 16  # one batch in this many is held out, up to this many in all


class Batches:
    """The user's batches, read once and stored with their padding masks.

    Attributes:
        held_out, training: Indices of batches. The held-out ones are spread evenly up to the last,
            which is the least likely to have served for pruning.
        largest: The index of the batch with the most entries.
        alike: Whether all give the model the same kinds of arguments.
    """

    def __init__(self, room: DeviceMemoryLimit) -> None:
        self.room, self._items = room, DiskList(room)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._items.close()

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> tuple[Any, PaddingMasks]:
        return self._items[index]

    def load(self, batches: Any, placement: Placement) -> None:
        caller, sizes, forms = Caller(placement.model, placement.device), [], set()
        for batch in caller.read(batches):
            with placement.running():
                self._items.append((batch._replace(targets=None), caller.padding(batch).places))
            leaves, spec = tree_flatten(batch[:2])
            sizes.append(batch.entries)
            forms.add((str(spec), *map(type, leaves)))
        if (count := len(self)) < 2:
            raise ValueError(
                "batches holds one batch, but recover takes a step on each and holds some out: "
                "pass many small ones, such as X.split(32)"
            )
        held = min(HELD_OUT_INTERVAL, -(-count // HELD_OUT_INTERVAL))
        usual = statistics.median(sizes)  # a remainder of a few rows is too small to judge by
        full = [index for index, size in enumerate(sizes) if size >= usual / 2]
        self.held_out = [full[(i + 1) * len(full) // held - 1] for i in range(held)]
        self.training = sorted(set(range(count)) - set(self.held_out))
        self.largest, self.alike = sizes.index(max(sizes)), len(forms) == 1


class Runner:
    """Runs one model on the batches. Modules recorded by `finish` are replayed, not recomputed."""

    def __init__(self, placement: Placement, batches: Batches) -> None:
        self.model, self.placement, self.batches = placement.model, placement, batches
        self._caller = Caller(self.model, placement.device)
        self._replay, self._can_replay = Replay(batches.room), batches.alike
        with self.using({}):
            self.trace = Trace(
                self._caller, self._caller.for_inference(batches[batches.largest][0])
            )
        self.whole = self.trace.spans[self.model][-1]
        for uses in self.whole.uses:  # to return a tensor is to use it
            uses.append(self.whole.end)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.rewind()

    def span(self, module: nn.Module) -> Span | None:
        """The call of a module, if it is called exactly once."""
        spans = self.trace.spans.get(module, ())
        return spans[0] if len(spans) == 1 else None

    @contextmanager
    def using(self, values: Values) -> Iterator[None]:
        """Swap in `values` for `run`. Tensors that the model caches meanwhile are dropped."""
        swapped = [
            (own, name, parameter)
            for module in (self.model.modules() if values else ())
            for own in (own_parameters(module), own_buffers(module))
            for name, parameter in own.items()
            if id(parameter) in values
        ]
        with self.placement.running():
            try:
                for own, name, parameter in swapped:
                    own[name] = values[id(parameter)]
                yield
            finally:
                for own, name, parameter in swapped:
                    own[name] = parameter

    def run(
        self,
        index: int,
        until: nn.Module | None = None,
        *,
        before: bool = False,
        padding: Padding | None = None,
        replay: bool = True,
    ) -> Any:
        """The model's output on a batch, or that of the module `until`; None if that is not run.

        Args:
            before: Return the input of `until`, and do not compute it.
            padding: Tracks the batch's padded positions.
        """
        reached = []

        def stop(forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
            reached.append((*args, *kwargs.values())[0] if before else forward(*args, **kwargs))
            raise Stop

        padding = padding or Padding()  # its mode also keeps torch's encoder off nested tensors
        with (
            self._replay.batch(index, padding) if replay else nullcontext(),
            intercepted({} if until is None else {until: stop}),
            suppress(Stop),
        ):
            output = self._caller(self._caller.for_inference(self.batches[index][0]), padding)
            return output if until is None else None
        return reached[0]

    def padding(self, index: int) -> Padding:
        return Padding(self.batches[index][1])

    def finish(
        self, time: int, values: Values, until: nn.Module | None = None, *, before: bool = False
    ) -> None:
        """Record the modules that end before `time`, for runs that go as far as `until`.

        Replay is turned off for a model whose result it changes, as through side effects.
        """
        if not self._can_replay or not (finished := self.trace.finished(time)):
            return
        if until is not None and (span := self.span(until)) in finished:
            finished[span] = True
        last = max(finished, key=lambda span: span.end).module
        try:
            self._replay.begin(finished)
            for index in range(len(self.batches)):
                with self.using(values):
                    self.run(index, last, padding=self.padding(index))
            self._replay.begin(finished)
            self._can_replay = self._replays_faithfully(values, until, before)
        except OUT_OF_MEMORY:
            raise
        except Exception:  # either the replay's doing, or it happens again without it
            self._can_replay = False
        if not self._can_replay:
            self._replay.close()
        self.placement.release()

    def rewind(self) -> None:
        """Forget the finished modules, and the copies of weights on the device."""
        self._replay.close()
        self.placement.release()

    def _replays_faithfully(self, values: Values, until: nn.Module | None, before: bool) -> bool:
        def sample(replay: bool) -> list[Tensor]:
            with self.using(values):
                output = self.run(self.batches.held_out[0], until, before=before, replay=replay)
            return [fingerprint(x).nan_to_num(0, 0, 0) for x in predictions(output)]

        return all(agree(a, b) for a, b in zip(sample(True), sample(False), strict=True))
