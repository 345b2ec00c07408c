"""The warnings that the trainers give of themselves. Any other is an error, as everywhere."""

import pytest

small_run_on_a_cpu = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers",
    "ignore:GPU available but not used",
    "ignore:.*pin_memory",
    "ignore:Be aware that when using `ckpt_path`",
    "ignore:Precision bf16-mixed is not supported by the model summary",
    "ignore:torch.distributed is disabled",
    "ignore:Checkpoint directory .* exists and is not empty",
    "ignore:.*LeafSpec.* is deprecated",
)
