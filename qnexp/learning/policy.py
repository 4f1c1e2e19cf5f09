"""The actor and critic, built in or a user's own, and a frozen policy at work."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qnexp.errors import InputError
from qnexp.learning.agents import COST, DESTINATION, FIRST_NODE, SOURCE, agent_for
from qnexp.learning.own_code import calling, found, has_argument, name_of
from qnexp.learning.picking import LINK_COLUMNS, GraphState, Layout, Scorer, new_requests
from qnexp.learning.settings import PpoSettings
from qnexp.messages import quoted
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot
from qnexp.traffic.poisson import Poisson

_MASKED_LOGIT = -1e9  # Finite, so that its share of the entropy is 0 and not NaN.


class PathEmbedding(nn.Module):
    """The paper's state: [P, E_c, E_s, E_d]."""

    def __init__(self, nodes: int, width: int) -> None:
        super().__init__()
        self.cost = nn.Linear(1, width)
        self.source, self.destination = nn.Embedding(nodes, width), nn.Embedding(nodes, width)
        # At torch's default scale, the two random node codes would drown the cost.
        for table in (self.source, self.destination):
            nn.init.normal_(table.weight, std=0.3)

    def forward(self, rows: Tensor) -> Tensor:
        ends = self.source(rows[:, SOURCE].long()), self.destination(rows[:, DESTINATION].long())
        return torch.cat([rows[:, FIRST_NODE:], self.cost(rows[:, COST, None]), *ends], dim=1)


def _batch_of(graphs: Sequence[GraphState], device: torch.device) -> GraphState:
    sizes = np.array([(len(each), len(each.links), each.nodes) for each in graphs])
    firsts = sizes.cumsum(axis=0) - sizes
    arrays = (
        np.concatenate([each.rows for each in graphs]),
        np.arange(len(graphs)).repeat(sizes[:, 0]),
        np.concatenate([each.links + first[2] for each, first in zip(graphs, firsts, strict=True)]),
        np.concatenate([each.link_rows for each in graphs]),
        np.concatenate([each.uses + first[:2] for each, first in zip(graphs, firsts, strict=True)]),
    )
    rows, row_state, links, link_rows, uses = (torch.from_numpy(each).to(device) for each in arrays)
    nodes = int(sizes[:, 2].sum())
    return GraphState(rows, row_state, links, link_rows, uses, nodes, len(graphs), graphs[0].slot)


class OwnModel(nn.Module):
    """A user's model, whose output is checked."""

    def __init__(self, settings: PpoSettings, columns: int) -> None:
        super().__init__()
        kind, self._what = found("model", settings.model), f"model={name_of(settings.model)}"
        sizes = {"columns": columns, "link_columns": len(LINK_COLUMNS), "hidden": settings.hidden}
        self.module = kind(**{name: sizes[name] for name in sizes if has_argument(kind, name)})
        if not (isinstance(self.module, nn.Module) and list(self.module.parameters())):
            raise InputError(f"{self._what} must give a torch.nn.Module that has parameters")

    def forward(self, graphs: Sequence[GraphState], device: torch.device) -> tuple[Tensor, Tensor]:
        batch = _batch_of(graphs, device)
        with calling(self._what, batch.slot):
            output = self.module(batch)
        parts = output if isinstance(output, tuple | list) else [output]
        sizes = [each.numel() if isinstance(each, Tensor) else None for each in parts]
        if sizes != [len(batch), batch.states]:
            raise InputError(
                f"{self._what} returned sizes {quoted(sizes)} in slot {batch.slot}; it must return "
                f"two tensors: a score for each of the {len(batch)} rows, and a value for each "
                f"of the {batch.states} states"
            )
        scores, values = (each.float().reshape(-1) for each in output)
        if not (scores.isfinite().all() and values.isfinite().all()):
            advice = "if it began well, lower ppo.learning_rate"
            raise InputError(f"{self._what} returned numbers that are not finite; {advice}")
        if torch.is_grad_enabled() and not scores.requires_grad:
            raise InputError(f"{self._what} returned scores without a gradient, so it cannot learn")
        return scores, values


class Policy(nn.Module):
    """Scores each row of a state, and values the state.

    The built-in network encodes each row by itself, so padding is never computed and any number
    of rows will do.
    """

    def __init__(self, settings: PpoSettings, layout: Layout) -> None:
        super().__init__()
        self.settings, self.layout = settings, layout
        columns, hidden = layout.columns, settings.hidden
        with torch.random.fork_rng(devices=[]):
            seed = generator(settings.seed, Stream.POLICY).integers(2**63)
            torch.default_generator.manual_seed(int(seed))
            if settings.model is not None:
                self.own = OwnModel(settings, columns)
                return
            self.embedding: nn.Module = nn.Identity()
            if settings.agent == "paper":
                self.embedding = PathEmbedding(columns - FIRST_NODE, settings.embedding)
                columns += 3 * settings.embedding - FIRST_NODE
            self.encoder = nn.Sequential(
                nn.Linear(columns, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()
            )
            # Few inputs of a row are non-zero, so the usual 1/√inputs would start too faint.
            nn.init.normal_(self.encoder.get_parameter("0.weight"), std=0.2)
            self.actor = nn.Linear(hidden, 1)
            self.critic = nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def forward(self, states: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """The scores of each state's rows, padded to the longest state, and each state's value.

        The padding is worth so little that no maximum takes it.
        """
        device = self.device
        counts = torch.tensor([len(state) for state in states], device=device)
        if self.settings.model is not None:
            scores, values = self.own(states, device)
        else:
            rows = self.encoder(self.embedding(torch.from_numpy(np.concatenate(states)).to(device)))
            scores, sums = self.actor(rows), rows.new_zeros(len(states), rows.shape[1])
            means = sums.index_add(0, torch.repeat_interleave(counts), rows) / counts[:, None]
            values = self.critic(means).squeeze(1)
        present = torch.arange(max(map(len, states)), device=device) < counts[:, None]
        padding = torch.full(present.shape, _MASKED_LOGIT, device=device)
        return padding.masked_scatter(present, scores), values

    def action_values(self, states: Sequence[Any]) -> Tensor:
        """DQN's dueling form: the state's value, plus how far a row scores above the mean."""
        scores, values = self.forward(states)
        present = scores > _MASKED_LOGIT
        return scores + (values - (scores * present).sum(dim=1) / present.sum(dim=1))[:, None]

    def scorer(self) -> Scorer:
        """The scores of one state, on the CPU. Calling the layers would take thrice as long."""
        if self.settings.model is not None:
            own, device = self.own.eval(), self.device
            return torch.no_grad()(lambda graph: own([graph], device)[0].numpy())
        embed = self.embedding.forward
        weights = *self.encoder.parameters(), *self.actor.parameters()
        first, first_bias, second, second_bias, last, last_bias = (w.detach().t() for w in weights)

        def scores(rows: Any) -> Any:
            hidden = torch.addmm(first_bias, embed(torch.from_numpy(rows)).detach(), first).relu_()
            hidden = torch.addmm(second_bias, hidden, second).relu_()
            return torch.addmm(last_bias, hidden, last).numpy()[:, 0]

        return scores


class Player:
    """A frozen policy at work in one run. It always picks the likeliest path."""

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        self.agent = agent_for(scenario, policy.settings, policy.layout)
        self._policy, self._score = policy, policy.scorer()
        self._room_grows = not (
            policy.settings.max_requests or isinstance(scenario.arrivals, Poisson)
        )

    def schedule(self, slot: Slot) -> Allocation:
        """The teacher's plan, if the agent has been given one."""
        agent = self.agent
        if self._room_grows:  # A trace has no usual most arrivals, so take the most so far.
            agent.max_requests = max(agent.max_requests, 2 * len(list(new_requests(slot))))
        agent.begin(slot)
        if agent.teacher:
            return agent.teacher.plan
        with one_thread():
            self._pick_all()
        return agent.allocation

    def observe(self, outcome: Outcome) -> None:
        self.agent.observe(outcome)

    def _pick_all(self) -> None:
        self.agent.pick_best(self._score)


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums depend on how they are split over threads, and launchers differ in their threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
