"""Small classifiers of 14×14 images, each with batch norm, layer norm or none."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def _norm(kind: str, width: int, images: bool = False) -> nn.Module:
    if kind == "batch":
        return (nn.BatchNorm2d if images else nn.BatchNorm1d)(width)
    if kind == "layer":
        return nn.GroupNorm(1, width) if images else nn.LayerNorm(width)
    return nn.Identity()


def _convolution(norm: str, inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    layer = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=norm == "none")
    nn.init.kaiming_normal_(layer.weight)
    return [layer, _norm(norm, outputs, images=True), nn.ReLU()]


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


def mlp(norm: str) -> nn.Module:
    hidden = ((nn.Linear(inputs, 192), _norm(norm, 192), nn.ReLU()) for inputs in (196, 192))
    return nn.Sequential(nn.Flatten(), *sum(hidden, ()), nn.Linear(192, 10))


def cnn(norm: str) -> nn.Module:
    return nn.Sequential(
        *_convolution(norm, 1, 16, 2),
        *_convolution(norm, 16, 32, 2),
        *_convolution(norm, 32, 64, 2),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)),
    )


def resnet(norm: str) -> nn.Module:
    def block() -> nn.Module:
        return Residual(*_convolution(norm, 24, 24), *_convolution(norm, 24, 24)[:2])

    return nn.Sequential(
        *_convolution(norm, 1, 12, 2),
        *_convolution(norm, 12, 24, 2),
        *(block(), nn.ReLU(), block(), nn.ReLU(), nn.Flatten(), nn.Linear(24 * 16, 10)),
    )


class Attention(nn.Module):
    """Among the tokens of each image, which come as consecutive rows."""

    def __init__(self, width: int, tokens: int) -> None:
        super().__init__()
        self.qkv, self.out, self.tokens = (
            nn.Linear(width, 3 * width),
            nn.Linear(width, width),
            tokens,
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(x).view(-1, self.tokens, 3, 2, x.shape[1] // 2).permute(2, 0, 3, 1, 4)
        return self.out(F.scaled_dot_product_attention(q, k, v).transpose(1, 2).reshape(x.shape))


class Transformer(nn.Module):
    """Two blocks of width 48 on four patches."""

    def __init__(self, norm: str, width: int = 48) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 7, 7)
        self.position = nn.Parameter(0.3 * torch.randn(4, width))
        self.blocks = nn.Sequential()
        for _ in range(2):
            self.blocks.append(Residual(_norm(norm, width), Attention(width, 4)))
            feed = nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
            self.blocks.append(Residual(_norm(norm, width), *feed))
        self.head = nn.Sequential(_norm(norm, width), nn.Linear(width, 10))

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images).flatten(2).mT + self.position
        return self.head(self.blocks(tokens.flatten(0, 1)).view(tokens.shape).mean(1))


NETWORKS: dict[str, Callable[[str], nn.Module]] = {
    "MLP": mlp,
    "CNN": cnn,
    "ResNet": resnet,
    "transformer": Transformer,
}
