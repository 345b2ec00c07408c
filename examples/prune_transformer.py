"""Prune a transformer on padded batches: 2:4 in attention, and half of the feed-forward units.

A Hugging Face model takes the same calls, with the tokenizer's outputs as the batches.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Embedding(30, 32)
        block = nn.TransformerEncoderLayer(32, 4, 128, dropout=0.0, batch_first=True)
        self.encoder = nn.TransformerEncoder(block, 2, enable_nested_tensor=False)
        self.classifier = nn.Linear(32, 2)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        hidden = self.encoder(self.embed(input_ids), src_key_padding_mask=~attention_mask)
        return self.classifier(hidden[:, 0])


def draw(rows: int) -> tuple[dict[str, Tensor], Tensor]:
    """Sequences of 4 to 12 tokens. The label says whether most of them are below 15."""
    ids, real = torch.randint(30, (rows, 12)), torch.arange(12) < torch.randint(4, 13, (rows, 1))
    labels = 2 * ((ids < 15) & real).sum(1) > real.sum(1)
    return {"input_ids": ids, "attention_mask": real}, labels.long()


def accuracy(model: nn.Module) -> str:
    return f"{(model(**test_inputs).argmax(1) == test_labels).float().mean():.1%}"


torch.manual_seed(0)
model = Encoder()
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for _ in range(60):
    inputs, labels = draw(32)
    optimizer.zero_grad()
    F.cross_entropy(model(**inputs), labels).backward()
    optimizer.step()
test_inputs, test_labels = draw(500)
print("dense:", accuracy(model.eval()))

budgets = {"*.self_attn": tso.NM(2, 4), "*.linear2": tso.Groups(sparsity=0.5, dim=1)}
print(tso.prune.layers(model, (draw(64) for _ in range(4)), budgets))

small = tso.prune.compact(model)
print("pruned:", accuracy(small), "with", small.encoder.layers[0].linear1)
