"""Tiny Hugging Face models with random weights, and hand-written ones of the same kinds."""

import torch
import torch.nn.functional as F
import transformers
from torch import nn

SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
TEXT = SIZES | {"vocab_size": 50, "bos_token_id": 1, "eos_token_id": 2, "initializer_range": 0.2}
IMAGE = "ImageClassification"
PRETRAINED = {
    "bert": ("SequenceClassification", TEXT | {"intermediate_size": 48}),
    "gpt2": ("CausalLM", TEXT),
    "llama": ("CausalLM", TEXT | {"intermediate_size": 48, "num_key_value_heads": 2}),
    "vit": (IMAGE, SIZES | {"intermediate_size": 48, "image_size": 16, "patch_size": 4}),
    "resnet": (IMAGE, {"embedding_size": 8, "hidden_sizes": [16, 32], "depths": [2, 1]}),
    "mobilenet_v1": (IMAGE, {"depth_multiplier": 0.125, "min_depth": 2}),
    "mobilenet_v2": (IMAGE, {"depth_multiplier": 0.1, "finegrained_output": False}),
}


def pretrained(kind, **changes):
    """In eval mode, and with weights and statistics under which every layer matters."""
    task, settings = PRETRAINED[kind]
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **settings | changes)
    model = getattr(transformers, f"AutoModelFor{task}").from_config(config)
    norms = [m for m in model.modules() if isinstance(m, nn.BatchNorm2d)]
    for norm in norms:
        norm.momentum = None
        nn.init.constant_(norm.bias, 0.5)
    if norms:
        with torch.no_grad():
            model.train()(**inputs(kind, 32))
    return model.eval()


def inputs(kind, rows=8, length=10):
    if PRETRAINED[kind][0] == IMAGE:
        return {"pixel_values": torch.randn(rows, 3, 16, 16)}
    mask = torch.ones(rows, length, dtype=torch.long)
    mask[0, -3:] = 0
    return {"input_ids": torch.randint(3, 50, (rows, length)), "attention_mask": mask}


def reloaded(model, folder):
    model.save_pretrained(folder)
    again, info = type(model).from_pretrained(folder, output_loading_info=True)
    assert not any(info.values())
    return again


class Attention(nn.Module):
    """Fused projections, and sizes kept in attributes. Heads are as many as each is wide."""

    def __init__(self, width=16, heads=4, fused_kernel=True):
        super().__init__()
        self.h, self.d, self.fused_kernel = heads, width // heads, fused_kernel
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (3, self.h, self.d)).permute(2, 0, 3, 1, 4)
        if self.fused_kernel:
            mixed = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        else:
            mixed = torch.einsum("bhid,bhjd->bhij", q, k).div(self.d**0.5).softmax(-1) @ v
        return x + self.out(mixed.transpose(1, 2).flatten(2))


class FrozenNorm(nn.Module):
    """As the backbones of detectors have it."""

    def __init__(self, width):
        super().__init__()
        for name in "weight", "bias", "running_mean", "running_var":
            self.register_buffer(name, torch.rand(width) + 0.5)

    def forward(self, x):
        weight, bias, mean, variance = (each.reshape(1, -1, 1, 1) for each in self.buffers())
        scale = weight * (variance + 1e-5).rsqrt()
        return x * scale + (bias - mean * scale)


def block(inputs, outputs, size=3):
    convolution = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.SiLU())


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.down = block(3, 8), nn.Sequential(nn.MaxPool2d(2), block(8, 16))
        self.up = nn.ConvTranspose2d(16, 8, 2, 2)
        self.joined, self.last = block(16, 8), nn.Conv2d(8, 2, 1)

    def forward(self, x):
        up = self.up(self.down(skip := self.first(x)))
        up = F.pad(up, [0, skip.shape[3] - up.shape[3], 0, skip.shape[2] - up.shape[2]])
        return self.last(self.joined(torch.cat([skip, up], 1)))


class CrossStage(nn.Module):
    """A block as YOLO's, which divides its channels by stored widths."""

    def __init__(self, widths):
        super().__init__()
        self.widths, self.c = widths, widths[1]
        self.enter, self.inner = block(3, sum(widths), 1), block(self.c, self.c)
        self.leave = nn.Conv2d(sum(widths) + self.c, 4, 1)

    def forward(self, x):
        equal = self.widths[0] == self.widths[1]
        parts = self.enter(x).split((self.c, self.c) if equal else self.widths, 1)
        return self.leave(torch.cat([*parts, self.inner(parts[1])], 1))


class Residual(nn.Sequential):
    def forward(self, x):
        return F.relu(x + super().forward(x))


def residual_network(width=8):
    def conv(inputs):
        return nn.Conv2d(inputs, width, 3, padding=1, bias=False), nn.BatchNorm2d(width)

    torch.manual_seed(0)
    blocks = (Residual(*conv(width), nn.ReLU(), *conv(width)) for _ in range(2))
    pool = nn.AdaptiveAvgPool2d(1), nn.Flatten()
    return nn.Sequential(*conv(3), nn.ReLU(), *blocks, *pool, nn.Linear(width, 4)).eval()
