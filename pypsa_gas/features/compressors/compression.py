"""The shaft power of a compressor, with its derivatives and the planes that enclose it.

    W = m·h,    h = c²·((p_out/p_in)^e − 1) / (e·η),    e = (κ − 1)/κ

The speed of sound is that at the inlet, c² = a₀ + a₁·p_in + a₂·p_in².
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

Range = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Compression:
    """The law of the compressors' shaft power.

    The last axis runs over compressors. Power is in MW, flow in kg/s and pressure in bar.
    """

    factor: np.ndarray  # a₀, a₁ and a₂, divided by e·η·10⁶
    exponent: np.ndarray

    def __getitem__(self, which: np.ndarray) -> Compression:
        return Compression(self.factor[:, which], self.exponent[which])

    def scale(self, inlet: np.ndarray) -> np.ndarray:
        """Return c² / (e·η) at the inlet pressure, in MW for each kg/s."""
        return self.factor[0] + inlet * (self.factor[1] + inlet * self.factor[2])

    def head(self, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        """Return h, the MW for each kg/s."""
        return self.scale(inlet) * ((outlet / inlet) ** self.exponent - 1)

    def power(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        return flow * self.head(inlet, outlet)

    def gradient(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        """Return the derivatives of W by flow, inlet and outlet, on a new first axis."""
        e, scale, lift = self.exponent, self.scale(inlet), (outlet / inlet) ** self.exponent
        slope = self.factor[1] + 2 * self.factor[2] * inlet
        by_inlet = slope * (lift - 1) - scale * e * lift / inlet
        return np.stack([scale * (lift - 1), flow * by_inlet, flow * scale * e * lift / outlet])

    def hessian(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        """Return the second derivatives of W in the same order, on two new last axes."""
        e, scale, lift = self.exponent, self.scale(inlet), (outlet / inlet) ** self.exponent
        slope = self.factor[1] + 2 * self.factor[2] * inlet
        _, h_in, h_out = self.gradient(np.ones_like(flow), inlet, outlet)
        in_in = 2 * self.factor[2] * (lift - 1) + e * lift / inlet * (
            scale * (e + 1) / inlet - 2 * slope
        )
        in_out = e * lift / outlet * (slope - scale * e / inlet)
        out_out = h_out * (e - 1) / outlet
        rows = [
            [np.zeros_like(flow), h_in, h_out],
            [h_in, flow * in_in, flow * in_out],
            [h_out, flow * in_out, flow * out_out],
        ]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def scale_range(self, inlet: Range) -> Range:
        """Return the least and the most of `scale` over a range of inlet pressures."""
        curved = self.factor[2] != 0
        vertex = -self.factor[1] / np.where(curved, 2 * self.factor[2], 1.0)
        candidates = [self.scale(p) for p in (*inlet, np.clip(vertex, *inlet))]
        return np.min(candidates, axis=0), np.max(candidates, axis=0)

    def planes(self, flow: Range, ratio: Range, inlet: Range, running: np.ndarray) -> np.ndarray:
        """Return planes a·W + b·m + c·p_in + d·p_out ≥ f as (a, b, c, d, f), by plane.

        These are McCormick's for W = m·h, with the chord of the concave h in its place. Two have
        pressures in them. They hold only where the compressor is surely `running`, and are zero
        elsewhere.
        """
        least, most = self.scale_range(inlet)
        g_low, g_high = (limit**self.exponent - 1 for limit in ratio)
        h_low, h_high = least * g_low, most * g_high
        one, zero = np.ones_like(h_low), np.zeros_like(h_low)
        # h ≥ h_low + rise·(p_out − ratio_low·p_in)
        rise = least * (g_high - g_low) / np.maximum(ratio[1] - ratio[0], 1e-9) / inlet[1]
        planes = [[one, -h_low, zero, zero, zero], [-one, h_high, zero, zero, zero]]
        for limit, head in zip(flow, (h_low, h_high), strict=True):
            used = running & np.isfinite(limit) & (limit > 0)
            m = np.where(used, limit, 0.0)
            pressures = [m * rise * ratio[0], -m * rise]
            planes.append([1.0 * used, -head * used, *pressures, m * (h_low - head)])
        return np.array(planes)


@dataclass(frozen=True)
class RealGas:
    """A real-gas correction: x times κ or over κ, where κ is c²(p_in) over its reference value.

    It takes the arguments of `Compression`, with x as the flow, so that one law serves both.
    """

    factor: np.ndarray  # the parabola of κ
    exponent: np.ndarray  # 1 or −1

    def __getitem__(self, which: np.ndarray) -> RealGas:
        return RealGas(self.factor[:, which], self.exponent[which])

    def _derivatives(self, inlet: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the factor κ or 1/κ, and its first and second derivatives by the pressure."""
        (a, b, c), s = self.factor, self.exponent
        kappa = a + inlet * (b + inlet * c)
        value, slope = kappa**s, (b + 2 * c * inlet) / kappa
        return value, s * value * slope, s * value * ((s - 1) * slope**2 + 2 * c / kappa)

    def power(self, x: np.ndarray | float, inlet: np.ndarray, _: object = None) -> np.ndarray:
        return x * self._derivatives(inlet)[0]

    def gradient(self, x: np.ndarray, inlet: np.ndarray, _: np.ndarray) -> np.ndarray:
        value, slope, _ = self._derivatives(inlet)
        return np.stack([value, x * slope, np.zeros_like(x)])

    def hessian(self, x: np.ndarray, inlet: np.ndarray, _: np.ndarray) -> np.ndarray:
        (_, slope, curved), blocks = self._derivatives(inlet), np.zeros((len(x), 3, 3))
        blocks[:, 0, 1], blocks[:, 1, 0], blocks[:, 1, 1] = slope, slope, x * curved
        return blocks

    def planes_of_flow(self, inlet: Range) -> np.ndarray:
        """Return planes that enclose the law for any x ≥ 0, in the form of `Compression.planes`."""
        factors = self.power(1.0, np.linspace(*inlet, _SAMPLES))
        least, most = factors.min(axis=0) - _MARGIN, factors.max(axis=0) + _MARGIN
        one, zero = np.ones_like(least), np.zeros_like(least)
        return np.array([[one, -least, zero, zero, zero], [-one, most, zero, zero, zero]])

    def planes_of_pressure(self, inlet: Range) -> np.ndarray:
        """Return planes that enclose the law for x = p_in: its chord, moved down and up."""
        p = np.linspace(*inlet, _SAMPLES)
        values = self.power(p, p)
        slope = (values[-1] - values[0]) / np.maximum(p[-1] - p[0], 1e-6)
        rest, one, zero = values - slope * p, np.ones_like(slope), np.zeros_like(slope)
        least, most = rest.min(axis=0) - _MARGIN * p[-1], rest.max(axis=0) + _MARGIN * p[-1]
        return np.array([[one, zero, -slope, zero, least], [-one, zero, slope, zero, -most]])


# κ is so smooth that between this many pressures it strays by less than the second share.
_SAMPLES, _MARGIN = 33, 2e-4
