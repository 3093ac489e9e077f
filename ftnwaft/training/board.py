"""What the terminal and TensorBoard show of a training run."""

from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from ftnwaft.training.module import ReceiverTraining


class StepBar(RichProgressBar):
    """Lightning's progress bar without its epochs, of which fresh frames have none."""

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training"


def log_start(module: ReceiverTraining, fixed_ber: float) -> None:
    """The hyper-parameters, and charts that put related curves side by side."""
    if not isinstance(logger := module.logger, TensorBoardLogger):
        return
    logger.log_hyperparams(dict(module.settings), {"val/ber": fixed_ber})
    per_layer = ["ber_by_layer", *module.receiver.layer_values()]
    layout = {
        "Validation": {"BER, learned and fixed": ["Multiline", ["val/ber$", "val/ber_fixed"]]},
        "Layers": {name: ["Multiline", [f"{name}/layer_"]] for name in per_layer},
    }
    logger.experiment.add_custom_scalars(layout)


def log_validation(module: ReceiverTraining, ber: list[float], fixed_ber: list[float]) -> None:
    if not isinstance(logger := module.logger, TensorBoardLogger):
        return
    values = {name: tensor.tolist() for name, tensor in module.receiver.layer_values().items()}
    scalars = {"val/ber": ber[-1], "val/ber_fixed": fixed_ber[-1]}
    scalars |= {f"waveform/{name}": value for name, value in module.waveform.fix().items()}
    for name, by_layer in {"ber_by_layer": ber, **values}.items():
        scalars |= {f"{name}/layer_{layer:02d}": value for layer, value in enumerate(by_layer, 1)}
    logger.log_metrics(scalars, module.global_step)
    logger.experiment.add_figure("layers", _layer_figure(ber, fixed_ber, values), module.global_step)
    logger.experiment.flush()


def _layer_figure(ber: list[float], fixed_ber: list[float], values: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    layers = range(1, len(ber) + 1)
    left.plot(layers, fixed_ber, "s--", label="fixed")
    left.plot(layers, ber, "o-", label="learned")
    left.set(xlabel="Layer", ylabel="Validation BER", yscale="log" if max(ber) > 0 else "linear")
    for name, by_layer in values.items():
        right.plot(layers, by_layer, "o-", label=name)
    right.set(xlabel="Layer", ylabel="Value")
    left.legend()
    if values:
        right.legend()
    return figure
