"""What a trained receiver does in each layer."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

_FIXED = "#777777"
_LEARNED = "#D55E00"
_SYMBOLS = {"damping": "damping λ", "residual": r"residual $\rho_\mathrm{res}$"}


def layers_figure(
    ber: Sequence[float], values: Mapping[str, Tensor], fixed_ber: Sequence[float], fixed_values: Mapping[str, Tensor]
) -> Figure:
    """At the size that suits TensorBoard."""
    figure = Figure(figsize=(8, 2.2 * math.ceil((len(values) + 1) / 4)), layout="constrained")
    draw_layers(figure, ber, values, fixed_ber, fixed_values, columns=4)
    return figure


def draw_layers(
    figure: Figure,
    ber: Sequence[float],
    values: Mapping[str, Tensor],
    fixed_ber: Sequence[float],
    fixed_values: Mapping[str, Tensor],
    columns: int,
) -> None:
    """The BER and each value by layer. A line is the median over the frames, and its band holds 80% of them."""
    layers = range(1, len(fixed_ber) + 1)
    rows = math.ceil((len(values) + 1) / columns)
    first, *others = (figure.add_subplot(rows, columns, place + 1) for place in range(len(values) + 1))
    first.plot(layers, fixed_ber, "--", color=_FIXED, label="fixed")
    first.plot(layers, ber, ".-", color=_LEARNED, label="learned")
    first.set(title="BER", yscale="log" if max(ber) > 0 else "linear")
    first.legend(handlelength=1.2, handletextpad=0.4, borderaxespad=0.1)
    for axes, (name, (low, median, high)) in zip(others, values.items(), strict=True):
        if name in fixed_values:
            axes.plot(layers, fixed_values[name], "--", color=_FIXED)
        axes.fill_between(layers, low, high, color=_LEARNED, alpha=0.2, linewidth=0)
        axes.plot(layers, median, ".-", color=_LEARNED)
        axes.set(title=_SYMBOLS.get(name, name), ylim=(0, None))
    for axes in figure.axes:
        axes.set_xlabel("Layer")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
