"""The front doors on a CUDA device, beside the CPU and plain torch. No peer or data is needed."""
