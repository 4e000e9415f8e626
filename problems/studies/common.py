"""What the studies share: solving by both methods, and drawing several paths together."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import ocp
from ocp.plotting import style
from ocp.plotting.paths import polyline, shown_until
from ocp.reporting.blocks import Printed


class Both(NamedTuple):
    collocation: ocp.Solution
    sweep: ocp.Solution

    def printed(
        self, quantity: str, printed: str, of: Callable[[ocp.Solution], float] = lambda s: s.objective, note: str = ""
    ) -> Printed:
        """A printed number beside ours by each method; by default it is the objective."""
        return Printed(quantity, printed, of(self.collocation), of(self.sweep), note)


def both(name: str, **settings: float) -> Both:
    problem = ocp.catalogue.load(name, **settings)
    return Both(ocp.solve(problem), ocp.solve(problem, "sweep"))


def paths(runs: Mapping[str, Any], names: Sequence[str], columns: int | None = None) -> Any:
    """A figure with a panel for each name and a line for each labelled solution or simulation.

    A name is a state's, a control's or an output's; "lambda_x" is the shadow price of x.
    """
    columns = columns or min(len(names), 3)
    rows = -(-len(names) // columns)
    figure, axes = style.new_figure(rows, columns, (4.4 * columns if columns > 1 else 6.4, 0.5 + 3.0 * rows))
    for ax, name in zip(axes, names):
        for i, (label, run) in enumerate(runs.items()):
            state = name.removeprefix("lambda_")
            curve = run.costates[state] if state != name else {**run.states, **run.controls, **run.outputs}[name]
            ax.plot(*polyline(curve, shown_until(run)), label=style.literal(label), **style.line(i))
            price = f"shadow price of {state}" + (f" [per {run.units[state]}]" if run.units[state] else "")
            ax.set(xlabel=style.label("t", run.units), ylabel=style.label(name, run.units) if state == name else price)
    for ax in axes[len(names) :]:
        ax.remove()
    if len(runs) > 1:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=min(len(runs), 4),
            frameon=False,
            fontsize=9.5,
        )
    return figure
