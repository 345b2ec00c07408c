"""Recover an image from a quarter as many measurements as it has pixels, without a matrix.

The image is sparse in the Haar wavelet basis. It is measured by flipping the signs of random
pixels and keeping random entries of a fast Fourier-type transform. The matrix would take 0.5 GB.
"""

import torch
from torch import Tensor

import torchsparse_opt as tso

SIDE = 128
PIXELS, MEASUREMENTS = SIDE**2, SIDE**2 // 4


def haar_basis(size: int) -> Tensor:
    """The orthonormal Haar wavelets, one in each row."""
    if size == 1:
        return torch.ones(1, 1, dtype=torch.float64)
    coarse = torch.kron(haar_basis(size // 2), torch.tensor([1.0, 1.0]))
    fine = torch.kron(torch.eye(size // 2), torch.tensor([1.0, -1.0]))
    return torch.cat([coarse, fine]) / 2**0.5


def hartley(image: Tensor) -> Tensor:
    """A real, orthonormal relative of the FFT that is its own transpose."""
    spectrum = torch.fft.fft2(image, norm="ortho")
    return spectrum.real - spectrum.imag


generator = torch.Generator().manual_seed(0)
signs = 2 * torch.randint(2, (SIDE, SIDE), generator=generator) - 1
kept = torch.randperm(PIXELS, generator=generator)[:MEASUREMENTS]
basis = haar_basis(SIDE)


def draw(wavelets: Tensor) -> Tensor:
    return basis.T @ wavelets.view(SIDE, SIDE) @ basis


def measure(image: Tensor) -> Tensor:
    return hartley(signs * image).flatten()[kept]


def transpose(values: Tensor) -> Tensor:
    spectrum = values.new_zeros(PIXELS).index_copy(0, kept, values).view(SIDE, SIDE)
    return (basis @ (signs * hartley(spectrum)) @ basis.T).flatten()


image = torch.zeros(SIDE, SIDE, dtype=torch.float64)  # a house with a door and two windows
image[50:110, 20:108], image[78:110, 56:72], image[30:50, 12:116] = 0.6, 0.2, 1.0
image[62:76, 30:46] = image[62:76, 82:98] = 0.9
y = measure(image)

X = tso.Operator((MEASUREMENTS, PIXELS), lambda wavelets: measure(draw(wavelets)), transpose)
fit = tso.solve(tso.LeastSquares(X, y, intercept=False, standardize=False), 600)

for name, wavelets in [("least norm", transpose(y)), ("600 wavelets", fit.coef)]:
    print(f"{name}: relative error {(draw(wavelets) - image).norm() / image.norm():.1e}")
