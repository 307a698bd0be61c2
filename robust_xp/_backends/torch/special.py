"""Distribution functions on PyTorch, with derivatives. Apple's GPUs lack some of them."""

import math
from collections.abc import Callable
from typing import Any

import torch

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.on_device import keeping_nan
from robust_xp._backends.parts.special import Special


class _WithSlope(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        slope: Callable[[LibraryArray], LibraryArray],
        value: LibraryArray,
        x: LibraryArray,
    ) -> LibraryArray:
        ctx.slope = slope
        ctx.save_for_backward(x)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, grad: LibraryArray) -> tuple[LibraryArray | None, ...]:
        return None, None, grad * ctx.slope(*ctx.saved_tensors)


class TorchSpecial(Special):
    bk: Backend

    def normal_cdf(self, x: LibraryArray) -> LibraryArray:
        # PyTorch's own ndtr is (1 + erf)/2, which rounds a small p-value to zero.
        return 0.5 * torch.special.erfc(x * -math.sqrt(0.5))

    def normal_quantile(self, x: LibraryArray) -> LibraryArray:
        if x.device.type == "mps":
            return super().normal_quantile(x)
        return torch.special.ndtri(x)

    def upper_gamma(self, shape: LibraryArray, x: LibraryArray) -> LibraryArray:
        if x.device.type == "mps":
            return super().upper_gamma(shape, x)
        return keeping_nan(torch, torch.special.gammaincc(shape, x), shape, x)

    def f_tail(self, statistic: LibraryArray, q: LibraryArray, df: LibraryArray) -> LibraryArray:
        tail = super().f_tail(statistic, q, df)
        if not self.bk.autodiff.differentiates(statistic):
            return tail
        # The logarithms of the gamma function nearly cancel when df is large.
        q, df = (part.detach().to(self.bk.memory.default_float(tail)) for part in (q, df))
        factor = torch.lgamma((q + df) / 2) - torch.lgamma(q / 2) - torch.lgamma(df / 2)

        def slope(statistic: LibraryArray) -> LibraryArray:
            inside = (statistic > 0) & (tail > 0)
            ratio = torch.where(inside, statistic, 1.0) / df
            log_density = factor + (q / 2 - 1) * ratio.log() - (q + df) / 2 * ratio.log1p()
            return torch.where(inside, -torch.exp(log_density) / df, 0.0).to(tail.dtype)

        return _WithSlope.apply(slope, tail, statistic)
