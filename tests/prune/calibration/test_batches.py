"""Lists of images, and batches that reach different layers."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.prune.calibration.padding.padded import assert_pruned_alike, noise
from tests.prune.models import Wired, correlated, mlp

IMAGES = [noise(3, 6 + i % 2, 7) + i for i in range(6)]
BOXES = [{"boxes": torch.zeros(i, 4)} for i in range(6)]


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.Conv2d(4, 4, 1)).double()

    def forward(self, x, targets=None):
        assert targets is None
        return list(self.body(torch.cat([F.interpolate(image[None], (6, 6)) for image in x])))


class NeedsTargets(Detector):
    def forward(self, x, targets):
        assert len(targets) == len(x)
        return super().forward(x)


@pytest.mark.parametrize(
    "batches",
    [
        [(IMAGES[:2], BOXES[:2]), (IMAGES[2:], BOXES[2:])],
        [tuple(zip(*zip(IMAGES, BOXES, strict=True), strict=True))],
        [([image], [boxes]) for image, boxes in zip(IMAGES, BOXES, strict=True)],
        [(IMAGES[:2],), (IMAGES[2:],)],
        [IMAGES[:3], IMAGES[3:5], IMAGES[5:]],
        [(IMAGES, torch.arange(6))],
        (IMAGES, BOXES),
    ],
)
def test_a_list_of_images_is_one_argument(batches):
    assert_pruned_alike(Detector(), [{"x": IMAGES}], batches)


def test_a_detector_that_needs_its_targets_gets_them():
    assert_pruned_alike(NeedsTargets(), [{"x": IMAGES, "targets": BOXES}], [(IMAGES, BOXES)])


def test_sequences_with_targets_of_their_shape_are_not_images():
    x = noise(3, 9, 8)
    assert_pruned_alike(mlp(8, 4), [x], [(x, x + 1)], [[x, x + 1]])


def test_layers_are_fitted_in_an_order_that_suits_every_batch():
    def wiring(self, x):
        x = self.a(x) if len(x) != 20 else x
        return self.c(self.b(x).tanh() if len(x) != 30 else x)

    a, b, c = (mlp(8, 8, seed=seed)[0] for seed in range(3))
    dense, batches = Wired(wiring, c=c, b=b, a=a).double(), correlated(90, 8).split([20, 30, 40])
    report = assert_pruned_alike(dense, batches[::-1], batches[1:] + batches[:1], batches)
    assert [layer.name for layer in report] == ["a", "b", "c"]
