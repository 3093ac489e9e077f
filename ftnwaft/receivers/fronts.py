"""The detectors as receivers for a link. The equations are in the classes that these derive from."""

import inspect
from collections import deque
from collections.abc import Callable, Sequence

from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.limits import checked
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.link import Link
from ftnwaft.link.waveform.constellation import Qam
from ftnwaft.link.waveform.ofdm import DftSpreadOfdm, Ofdm
from ftnwaft.receivers.base import Receiver, UnrolledReceiver
from ftnwaft.receivers.ep import EpLayers
from ftnwaft.receivers.mlmp import MlmpLayers, MpLayers
from ftnwaft.receivers.mmse import MmseStep
from ftnwaft.receivers.model.messages import Detection
from ftnwaft.receivers.one_tap import one_tap
from ftnwaft.tensors import Scalar


class Mmse(Receiver, MmseStep):
    """The linear MMSE baseline, made unbiased before slicing.

    Args:
        link: The link whose frames it detects.
        distortion_as_noise: Whether the mean distortion power counts as noise.
        tolerance: The solver's relative error, above 0 and at most 0.1.
    """

    def __init__(self, link: Link, *, distortion_as_noise: bool = True, tolerance: float = 1e-4) -> None:
        super().__init__(link, distortion_as_noise, tolerance)

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        return self.unbiased(self.observe(received, channel, noise_variance)).detection(self.link.constellation)

    def equalise(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Tensor:
        """The LMMSE estimate ``[B, N]`` itself, with its bias."""
        return self.estimate(self.observe(received, channel, noise_variance))


class OneTap(Receiver):
    """OFDM's usual receiver: one complex gain for each subcarrier. It takes all interference for noise.

    Args:
        link: A link whose modulator is `Ofdm`.
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        if not isinstance(link.modulator, Ofdm) or isinstance(link.modulator, DftSpreadOfdm):
            raise InputError("The receiver one_tap needs modulator=ofdm. For any other, use mmse.")

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        return one_tap(self.observe(received, channel, noise_variance)).detection(self.link.constellation)


class PaIcMlmp(UnrolledReceiver, MlmpLayers):
    """Multilayer message passing with PA interference cancellation. The defaults are the paper's.

    It takes a decoder's LLRs as ``prior_llr``.

    Args:
        link: The link whose frames it detects.
        layers: Iterations, 1 to 200.
        damping: λ, the weight of a layer's new belief against the old one: above 0 and at most 1.
        residual: ρ_res, the share of the rebuilt distortion's power that counts as noise: 0 to 4.
        learn: What training may change: any of `damping`, `residual`, `variance`, `control`, `equaliser` and
            `estimation`.
        revision: 2, or 1 to go on with a run that was stored without this setting.

    Examples:
        >>> import torch
        >>> link = Link(n=64)
        >>> frames = link.sample(2, snr_db=40, generator=torch.Generator().manual_seed(0))
        >>> PaIcMlmp(link)(frames.received, frames.channel, frames.noise_variance).bits.equal(frames.bits)
        True
    """

    refines, rare_failure_ber = True, 0.025

    def __init__(
        self,
        link: Link,
        *,
        layers: int = 15,
        damping: float = 0.6,
        residual: float = 0.25,
        learn: Sequence[str] = (),
        revision: int = 2,
    ) -> None:
        super().__init__(link, layers, damping, residual, learn, revision)
        # A subclass may have a forward or an iterate of its own, with no place for the LLRs.
        self.takes_prior = revision > 1 and _takes_prior(self.forward) and _takes_prior(self.iterate)

    def forward(
        self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar, prior_llr: Tensor | None = None
    ) -> Detection:
        prior = [] if prior_llr is None else [prior_llr]
        layers = self.iterate(self.observe(received, channel, noise_variance), *prior)
        return self._detection(deque(layers, maxlen=1)[0])

    def _refines_with(self, csi: EstimatedCsi | None) -> bool:
        """The dense estimator can follow only extrinsic beliefs, which these are not."""
        return super()._refines_with(csi) and csi is not None and csi.estimator != "dense"


class Mp(PaIcMlmp, MpLayers):
    """The layered receiver without PA cancellation.

    Args:
        link: The link whose frames it detects.
        layers: Iterations, 1 to 200.
        damping: λ, the weight of a layer's new belief against the old one: above 0 and at most 1.
        distortion_as_noise: Whether the mean distortion power counts as noise.
        learn: What training may change: any of `damping`, `variance`, `control`, `equaliser` and `estimation`.
        revision: 2, or 1 to go on with a run that was stored without this setting.
    """

    def __init__(
        self,
        link: Link,
        *,
        layers: int = 15,
        damping: float = 0.6,
        distortion_as_noise: bool = True,
        learn: Sequence[str] = (),
        revision: int = 2,
    ) -> None:
        super().__init__(link, layers=layers, damping=damping, learn=learn, revision=revision)
        self.distortion_as_noise = checked("receiver.distortion_as_noise", distortion_as_noise)


class Ep(UnrolledReceiver, EpLayers):
    """Expectation propagation that cancels the amplifier's distortion. It takes a decoder's LLRs as ``prior_llr``.

    Args:
        link: The link whose frames it detects.
        layers: Iterations, 1 to 200.
        damping: λ, the weight of a layer's new belief against the old one: above 0 and at most 1.
        residual: A gain on the power of the distortion that is left, 0 to 4.
        cg_steps: The most conjugate-gradient steps in a layer, 1 to 1,000.
        cg_tolerance: The relative residual that ends them, above 0 and at most 0.1.
        early_stop: Whether a frame ends once it has settled.
        learn: What training may change: any of `damping`, `residual`, `variance`, `prior`, `feedback`, `extrapolation`,
            `adaptation`, `control`, `recovery` and `estimation`.
        revision: 2, or 1 to go on with a run that was stored without this setting.
    """

    takes_prior = refines = True

    def __init__(
        self,
        link: Link,
        *,
        layers: int = 12,
        damping: float = 0.8,
        residual: float = 1.0,
        cg_steps: int = 24,
        cg_tolerance: float = 1e-3,
        early_stop: bool = True,
        learn: Sequence[str] = (),
        revision: int = 2,
    ) -> None:
        super().__init__(link, layers, damping, residual, cg_steps, cg_tolerance, early_stop, learn, revision)

    def forward(
        self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar, prior_llr: Tensor | None = None
    ) -> Detection:
        layers = self.iterate(self.observe(received, channel, noise_variance), prior_llr)
        return self._detection(deque(layers, maxlen=1)[0])

    @property
    def constellation(self) -> Qam:
        return self.link.constellation

    def training_bytes(self) -> int:
        return super().training_bytes() // 2


def _takes_prior(method: Callable[..., object]) -> bool:
    return "prior_llr" in inspect.signature(method).parameters
