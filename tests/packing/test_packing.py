import io
import json
import zlib
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchsparse_opt as tso

DTYPES = torch.float32, torch.bfloat16, torch.float64, torch.int64, torch.bool, torch.complex64


def assert_same_bits(found, expected):
    assert list(found) == list(expected)
    for a, b in zip(found.values(), expected.values(), strict=True):
        assert (a.dtype, a.shape, a.device) == (b.dtype, b.shape, b.device)
        a, b = (x.clone(memory_format=torch.contiguous_format).view(-1) for x in (a, b))
        assert a.view(torch.uint8).equal(b.view(torch.uint8))


def header(packed):
    return json.loads(bytes(packed["packed_header"].tolist()))


def examples():
    """A tensor for each layout and each optional part. They never change: a saved file has them."""
    values = (torch.arange(1024.0).view(16, 64) * 37 % 101 - 50.5) / 8
    scattered = torch.arange(1024).view(16, 64) ** 2 * 7 % 251
    return {
        "dense": values,
        "bitmask": values.where(scattered < 125, 0),
        "gaps": values.where(scattered < 20, 0),
        "n:m": values.where(torch.arange(64) % 16 == scattered[:, :1] % 16, 0),
        "gaps with signs": values * (scattered < 20),
        "dense again": values,
    }


@settings(deadline=None, max_examples=150)
@given(
    st.lists(st.integers(0, 40), max_size=3),
    st.sampled_from([*DTYPES, torch.float8_e4m3fn]),
    st.sampled_from([0, 0.003, 0.05, 0.3, 0.6, 1]),
    st.booleans(),
)
def test_every_bit_comes_back(shape, dtype, density, by_product):
    values, mask = 9 * torch.randn(shape), torch.rand(shape) < density
    values = values * mask if by_product else values.where(mask, 0)
    values.view(-1)[1:7:3] = torch.nan if dtype.is_floating_point else 1
    state = {"a": (values := values.to(dtype)), "b": values.permute([*range(values.ndim)][::-1])}
    assert_same_bits(tso.unpack(tso.pack(state)), state)


def test_each_tensor_gets_its_layout_on_its_device(device):
    state = {name: x.to(device) for name, x in list(examples().items())[:-1]}
    packed = tso.pack(state)
    layouts = [entry["layout"][0] for entry in header(packed)["tensors"].values()]
    assert layouts == [name.split()[0] for name in state] and "gaps with signs:signs" in packed
    assert_same_bits(tso.unpack(packed), state)


@pytest.mark.parametrize(
    "zeros, dtype, ratio", [(0.9, None, 8), (0.99, None, 70), (0.9, torch.int8, 21)]
)
def test_sizes(zeros, dtype, ratio):
    weight = tso.TopK(sparsity=zeros).project(torch.randn(384, 384))
    assert ratio * sum(x.nbytes for x in tso.pack({"w": weight}, dtype).values()) < weight.nbytes


def test_ties_and_versions_survive_both_kinds_of_file():
    from safetensors.torch import load, save

    model = nn.Sequential(nn.Embedding(9, 8), nn.BatchNorm1d(8), nn.Linear(8, 9))
    model[2].weight = model[0].weight
    packed = tso.pack(state := model.state_dict())
    assert not any(key.startswith("2.weight") for key in packed)
    torch.save(packed, file := io.BytesIO())
    for read in load(save(packed)), torch.load(io.BytesIO(file.getvalue()), weights_only=True):
        assert_same_bits(again := tso.unpack(read), state)
        assert again["2.weight"] is again["0.weight"] and again._metadata == state._metadata


def test_no_memory_is_shared_with_the_input():
    state = examples()
    for x in tso.unpack(packed := tso.pack(state)).values():
        x.zero_()
    assert_same_bits(tso.unpack(packed), examples())
    for x in packed.values():
        x.zero_()
    assert_same_bits(state, examples())


@pytest.mark.parametrize("shape, rows", [((8, 64), 8), ((8, 4, 3, 3), 8), ((3, 8, 32), 24)])
def test_int8_rounds_by_row_and_keeps_zeros(shape, rows):
    weight = torch.randn(shape) * (torch.rand(shape) < 0.5)
    weight.view(rows, -1).mul_(torch.logspace(-6, 6, rows)[:, None])[1] = 0
    exact = {"bias": torch.randn(64), "mask": torch.full((16, 16), -torch.inf).triu(1)}
    again = tso.unpack(tso.pack({"w": weight} | exact, torch.int8))
    rounded = again.pop("w")
    errors = (rounded - weight).view(rows, -1).abs().amax(1)
    assert errors.any() and (errors <= weight.view(rows, -1).abs().amax(1) / 253).all()
    assert not rounded[weight == 0].any()
    assert_same_bits(again, exact)


def test_format_1_still_opens():
    """The file is never made again: users have others like it."""
    saved = torch.load(Path(__file__).with_name("packed_format_1.pt"), weights_only=True)
    assert_same_bits(tso.unpack(saved["exact"]), examples())
    torch.testing.assert_close(dict(tso.unpack(saved["int8"])), examples(), atol=0.025, rtol=0)


def test_any_changed_or_missing_part_is_refused_by_name():
    packed = tso.pack(examples())
    for key, x in packed.items():
        changed = x.clone()
        changed.view(torch.uint8)[-1] ^= 1
        name = key.rpartition(":")[0] or "packed_"
        for damaged in packed | {key: changed}, {k: v for k, v in packed.items() if k != key}:
            with pytest.raises(ValueError, match=f"damaged at '{name}"):
                tso.unpack(damaged)


@pytest.mark.parametrize("name", ["dense", "bitmask", "gaps", "n:m"])
def test_a_header_cannot_ask_for_more_than_the_file_holds(name):
    packed = tso.pack(examples())
    content = header(packed)
    content["tensors"][name]["shape"] = [2**20, 2**20]
    text = json.dumps(content).encode()
    packed["packed_header"] = torch.tensor(list(text), dtype=torch.uint8)
    packed["packed_format"][1] = zlib.crc32(text)
    with pytest.raises(ValueError, match=f"damaged at '{name}': (?!.*alloc)"):
        tso.unpack(packed)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda x: {"packed_format": torch.tensor([2, 0])}, "has packed format 2"),
        (lambda x: {"dense:values": torch.zeros(1).expand(2**40)}, "not contiguous"),
        (lambda x: {"gaps:values": x["dense:values"]}, "share their memory"),
    ],
)
def test_other_files_are_refused(change, message):
    packed = tso.pack(examples())
    with pytest.raises(ValueError, match=message):
        tso.unpack(packed | change(packed))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: tso.pack(nn.Linear(2, 2)), TypeError, r"pass model.state_dict\(\)"),
        (lambda: tso.pack({"model": {}}), TypeError, "'model' is a dict"),
        (lambda: tso.pack({"w": torch.eye(2).to_sparse()}), TypeError, "'w' is sparse"),
        (lambda: tso.pack({}, torch.half), ValueError, "or torch.int8"),
        (lambda: tso.pack(tso.pack({})), ValueError, "packed already"),
        (lambda: tso.unpack("model.pt"), TypeError, "torch.load"),
        (lambda: tso.unpack({"w": torch.eye(2)}), ValueError, "not from pack"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call()
