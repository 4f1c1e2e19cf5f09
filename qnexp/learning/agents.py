"""The kinds of agent, by their `ppo.agent` name."""

from qnexp.errors import InputError
from qnexp.learning.graph_agent import GraphPicking
from qnexp.learning.paper_agent import PaperPicking
from qnexp.learning.picking import Picking
from qnexp.learning.settings import PpoSettings
from qnexp.simulation.scenario import Scenario


def picking_for(scenario: Scenario, settings: PpoSettings, columns: int | None = None) -> Picking:
    """A trained policy keeps the `columns` that it had, whatever more this scenario could show."""
    if settings.agent == "paper":
        return PaperPicking(scenario, settings)
    return GraphPicking(scenario, settings, columns)


def picking_of_shape(scenario: Scenario, settings: PpoSettings, shape: tuple[int, ...]) -> Picking:
    """For a model whose input is fixed: the matrix keeps the room that it had in training."""
    picking = picking_for(scenario, settings, shape[-1] if shape else None)
    expected = picking.shape
    if len(shape) == 2 and not settings.max_requests:
        picking.max_requests += (shape[0] - expected[0]) // settings.candidates
    if picking.shape != shape:
        raise InputError(
            f"the model takes observations of shape {shape}, and this run's have {expected}, with "
            f"ppo.agent={settings.agent} and ppo.candidates={settings.candidates}. Give the ppo "
            "settings that the environment had in training, such as ppo=graph; the paper's agent "
            "also needs its network"
        )
    return picking
