"""Remove half of a Llama's heads and MLP neurons, and reload it with plain `from_pretrained`.

The model is tiny and learns to count here, so that nothing is downloaded. For a real one, pass the
tokenizer's outputs on some of your text as the batches.
"""

import tempfile

import torch
from transformers import LlamaConfig, LlamaForCausalLM

import torchsparse_opt as tso


def draw(rows: int) -> torch.Tensor:
    """Sequences that count from a random start, in steps of 1 or 2, modulo 16."""
    return (torch.randint(16, (rows, 1)) + torch.randint(1, 3, (rows, 1)) * torch.arange(8)) % 16


def describe(model: LlamaForCausalLM) -> str:
    right = model(test).logits[:, 1:-1].argmax(2) == test[:, 2:]
    return f"{model.num_parameters():,} parameters, {right.float().mean():.1%} of tokens right"


torch.manual_seed(0)
heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
sizes = {"vocab_size": 16, "hidden_size": 48, "intermediate_size": 192, "num_hidden_layers": 1}
model = LlamaForCausalLM(LlamaConfig(**sizes, **heads))
optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
for _ in range(80):
    ids = draw(32)
    optimizer.zero_grad()
    model(ids, labels=ids).loss.backward()
    optimizer.step()
test = draw(200)
print("dense:", describe(model.eval()))

small = tso.prune.structured(model, (draw(32) for _ in range(4)), sparsity=0.5)
print(small.compaction)

with tempfile.TemporaryDirectory() as folder:
    small.save_pretrained(folder)
    print("reloaded:", describe(LlamaForCausalLM.from_pretrained(folder)))
