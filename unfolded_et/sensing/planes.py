"""Complex tensors as two real ones, which compilers fuse and exporters accept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(slots=True)
class Planes:
    """re + j im. In a product, a plain tensor is real, and stands on the right."""

    re: Tensor
    im: Tensor

    @staticmethod
    def of(z: Tensor) -> "Planes":
        """From a complex tensor. Strided planes would keep every later operation from being vectorised."""
        return Planes(*torch.view_as_real(z.resolve_conj()).movedim(-1, 0).contiguous().unbind(0))

    @staticmethod
    def unpacked(pair: Tensor) -> "Planes":
        """The inverse of `packed`."""
        return Planes(*pair.unbind(1))

    @staticmethod
    def phasor(angle: Tensor) -> "Planes":
        """exp(j angle)."""
        return Planes(angle.cos(), angle.sin())

    @staticmethod
    def cat(parts: Sequence["Planes"], axis: int = 0) -> "Planes":
        return Planes(torch.cat([part.re for part in parts], axis), torch.cat([part.im for part in parts], axis))

    def complex(self) -> Tensor:
        return torch.view_as_complex(torch.stack([self.re, self.im], -1))

    def spectrum(self) -> "Planes":
        """The DFT along the last axis, in which a circular convolution is a product."""
        return Planes.of(torch.fft.fft(self.complex()))

    def from_spectrum(self) -> "Planes":
        return Planes.of(torch.fft.ifft(self.complex()))

    def packed(self) -> Tensor:
        """[B, ...] as one real tensor [B, 2, ...]."""
        return torch.stack([self.re, self.im], 1)

    def each(self, linear: Callable[[Tensor], Tensor]) -> "Planes":
        """Apply a real linear map, such as a sum or a change of shape."""
        return Planes(linear(self.re), linear(self.im))

    def __getitem__(self, key: Any) -> "Planes":
        return Planes(self.re[key], self.im[key])

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Planes") -> "Planes":
        return Planes(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Planes | Tensor | float") -> "Planes":
        if not isinstance(other, Planes):
            return Planes(self.re * other, self.im * other)
        return Planes(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> "Planes":
        """`torch.compile` hands `planes * tensor` to the tensor, which hands it back to here."""
        if function.__name__ not in ("__rmul__", "__mul__", "mul"):
            return NotImplemented
        tensor, planes = arguments
        return Planes(planes.re * tensor, planes.im * tensor)

    def mm(self, other: "Planes") -> "Planes":
        """The matrix product, as one real one. `torch.compile` would not follow an `@`."""
        blocks = torch.cat([torch.cat([self.re, -self.im], -1), torch.cat([self.im, self.re], -1)], -2)
        return Planes(*(blocks @ torch.cat([other.re, other.im], -2)).chunk(2, -2))

    def conj(self) -> "Planes":
        return Planes(self.re, -self.im)

    @property
    def mH(self) -> "Planes":
        return Planes(self.re.mT, -self.im.mT)

    def sum(self, *axes: int) -> "Planes":
        """The axes are kept."""
        return Planes(self.re.sum(axes, keepdim=True), self.im.sum(axes, keepdim=True))

    def dot(self, other: "Planes") -> Tensor:
        """Re conj(self) other, entry by entry."""
        return torch.addcmul(self.re * other.re, self.im, other.im)

    def power(self) -> Tensor:
        return self.dot(self)

    def angle(self) -> Tensor:
        """Zero at zero, with a finite gradient. That takes values of about one, as in units of the noise."""
        return torch.atan2(self.im, self.re + 1e-6)


def on_each(transform: Callable[[Planes], Planes], *parts: Planes) -> list[Planes]:
    """A `transform` of the last axis for `parts` of one shape, in one call: a small FFT costs mostly its call."""
    found = transform(Planes.cat([part[None] for part in parts]))
    return [Planes(re, im) for re, im in zip(found.re.unbind(0), found.im.unbind(0), strict=True)]
