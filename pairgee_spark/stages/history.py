"""History covariates, from running sums over a subject's spells at risk.

A spell row describes the time at risk [open, close), and the time away [left, open) before it.
Each setting has two halves: columns added to the spell rows, and expressions that finish the
covariates on a window row, whose start `now` lies in [left, close). All times are in ticks.

No covariate may reveal whether the subject is at risk at `now`: a forest would learn that, and
the weights would all be 1. So the paper's covariates count completed episodes only, and they are
never mixed with the rates.
"""

from typing import NamedTuple

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pairgee_spark.config.analysis import History
from pairgee_spark.records.ticks import PER_UNIT, slack, to_ticks
from pairgee_spark.stages.episodes import all_rows, earlier_rows, in_order

RATE = "history_event_rate"
_SEVEN = tuple(
    f"history_{name}"
    for name in [
        "count",
        "mean_spell",
        "last_spell",
        "mean_episode",
        "last_episode",
        "since_start",
        "since_end",
    ]
)
COLUMNS = {
    "rates": ("history_share_at_risk", RATE, "history_length"),
    "paper": _SEVEN,
    "reflective": (*_SEVEN, "history_from_future"),
    "none": (),
}
"""Each setting's columns of the window table, in order."""
CLOCK, ONSET_COUNT, ONSET, ONSETS = "_clock", "_onset_count", "_onset", "_onsets"
"""For a learnt memory: a row's time at risk and onsets since h, and that time at each onset."""


class Recipe(NamedTuple):
    on_spells: list[dict[str, Column]]
    """Columns to add, step by step."""
    on_windows: dict[str, Column]
    on_window_ends: dict[str, Column] | None = None
    """For `on_windows` to use. They are worked out on the spell row whose `now` is t + τ."""
    on_clock: dict[str, Column] | None = None
    """`CLOCK` and `ONSET_COUNT` for a window row."""


def with_history_start(onsets: DataFrame, history: History) -> DataFrame:
    """Add `known` (h, from when time counts) and `counted` (from when a transition counts)."""
    lookback = None if history.lookback is None else -to_ticks(history.lookback)
    known = F.greatest("history_start", F.lit(lookback).cast("long"))
    onsets = onsets.withColumn("known", F.coalesce(known, F.lit(0).cast("long")))
    if history.max_episodes is None:
        return onsets.withColumn("counted", F.col("known"))
    from_here = in_order().rowsBetween(Window.unboundedPreceding, Window.currentRow)
    before_zero = (F.col("start") < 0).cast("long")
    left_before_zero = (
        F.sum(before_zero).over(all_rows()) - F.sum(before_zero).over(from_here) + before_zero
    )
    onsets = onsets.withColumn("_left", left_before_zero)
    # The first row with no more than k such episodes left follows the last one to be forgotten.
    cut = F.min(F.when(F.col("_left") <= history.max_episodes, F.col("previous_end")))
    cut = cut.over(all_rows())
    return onsets.withColumns(
        {
            "known": F.greatest("known", F.least(cut, F.lit(0))),
            "counted": F.greatest("known", F.when(cut > 0, 0).otherwise(cut + 1)),
        }
    ).drop("_left")


def recipe(history: History) -> Recipe:
    """The spell rows must have `left`, `open`, `close`, `last_open`, `known` and `counted`."""
    if history.covariates == "rates":
        return _rates(history.step, history.memory == "auto")
    if history.covariates == "none":
        return Recipe([], {})
    past = _past()
    return past if history.covariates == "paper" else _either_side(past)


def onset_clock() -> Column:
    """On a spell row of `rates`: the clock at the onset `left`, if a window will count it."""
    counts = (F.col("left") >= F.col("counted")) & (F.col("left") < F.col("follow_up"))
    return F.when(counts, F.col("exposure"))


def _rates(step: float, with_clock: bool) -> Recipe:
    """With a `step`, an onset seen exactly at `now` counts as if it had come one step earlier.

    In a panel most of those who are away left at that very visit. Leaving their onset out hides
    their frailty, and counting it where it is would single them out. One step back, they look
    like the subjects who had the same onsets and have already returned.
    """
    since = F.greatest("open", "known")
    spell = F.greatest(F.least("close", "follow_up") - since, F.lit(0))
    on_spells = {
        "exposure": F.sum(spell).over(earlier_rows()),
        "onsets": F.count(F.when(F.col("close") >= F.col("counted"), 1)).over(earlier_rows()),
    }
    now = F.col("now")
    exposure = F.coalesce("exposure", F.lit(0)) + F.greatest(now - since, F.lit(0))
    just_now = (F.col("left") == now) & (now >= F.col("counted"))
    onsets = F.col("onsets")
    if step:
        rest = exposure - to_ticks(step)
        exposure = F.when(~just_now, exposure).when(rest > slack(step), rest).otherwise(0)
    else:
        onsets -= just_now.cast("long")
    length = now - F.col("known")
    values = (_ratio(exposure, length), _ratio(onsets, exposure / PER_UNIT), length / PER_UNIT)
    return Recipe(
        [on_spells],
        dict(zip(COLUMNS["rates"], values, strict=True)),
        on_clock={CLOCK: exposure, ONSET_COUNT: onsets.cast("int")} if with_clock else None,
    )


def _past() -> Recipe:
    """The paper's seven. The time away on the window's own row counts once it has ended."""
    usable = (F.col("left") >= F.col("counted")) & (F.col("open") <= F.col("last_open"))
    opened_before = F.lag("open").over(in_order())
    own = {
        "spell": F.when(usable, F.col("left") - F.greatest(opened_before, F.col("known"))),
        "began": F.when(usable, F.col("left")),
        "ended": F.when(usable, F.col("open")),
    }
    earlier = {
        **{f"previous_{name}": F.lag(name).over(in_order()) for name in own},
        "earlier_count": F.count("spell").over(earlier_rows()),
        "earlier_spells": F.coalesce(F.sum("spell").over(earlier_rows()), F.lit(0)),
        "earlier_lengths": F.coalesce(F.sum(_length()).over(earlier_rows()), F.lit(0)),
    }
    now = F.col("now")
    done = F.coalesce(F.col("ended") <= now, F.lit(False))
    spell, began, ended = (
        F.when(done, F.col(name)).otherwise(F.col(f"previous_{name}")) for name in own
    )
    count = F.col("earlier_count") + done.cast("long")
    spells = F.col("earlier_spells") + F.when(done, F.col("spell")).otherwise(0)
    lengths = F.col("earlier_lengths") + F.when(done, _length()).otherwise(0)
    return Recipe([own, earlier], _seven(count, spells, spell, lengths, now - began, now - ended))


def _either_side(past: Recipe) -> Recipe:
    """The same seven, mirrored, from the episodes that start after t + τ, where there are more.

    The future skips the window itself, because an onset inside it is the outcome.
    """
    spell_after = F.least("close", "follow_up") - F.col("open")
    own = {"spell_after": F.when(F.col("ended").isNotNull(), spell_after)}

    def later(value: Column) -> Column:
        so_far = in_order().rowsBetween(Window.unboundedPreceding, Window.currentRow)
        value = F.coalesce(value, F.lit(0))
        return F.sum(value).over(all_rows()) - F.sum(value).over(so_far)

    ahead = {
        **{f"next_{n}": F.lead(n).over(in_order()) for n in ("spell_after", "began", "ended")},
        "later_count": later(F.col("ended").isNotNull().cast("long")),
        "later_spells": later(F.col("spell_after")),
        "later_lengths": later(_length()),
    }
    future = _seven(
        F.col("later_count"),
        F.col("later_spells"),
        F.col("next_spell_after"),
        F.col("later_lengths"),
        F.col("next_ended") - F.col("now"),
        F.col("next_began") - F.col("now"),
    )
    future = {f"_future_{name}": value for name, value in future.items()}
    mirrored = F.coalesce("_future_history_count", F.lit(0.0)) > past.on_windows["history_count"]
    chosen = {
        name: F.when(mirrored, F.col(f"_future_{name}")).otherwise(value)
        for name, value in past.on_windows.items()
    }
    steps = [past.on_spells[0], own, {**past.on_spells[1], **ahead}]
    return Recipe(steps, {**chosen, "history_from_future": mirrored.cast("double")}, future)


def _seven(
    count: Column, spells: Column, spell: Column, lengths: Column, far: Column, near: Column
) -> dict[str, Column]:
    """`far` and `near` are the distances from now to the two ends of the nearest episode."""
    values = (
        count.cast("double"),
        _ratio(spells / PER_UNIT, count),
        spell / PER_UNIT,
        _ratio(lengths / PER_UNIT, count),
        (far - near) / PER_UNIT,
        far / PER_UNIT,
        near / PER_UNIT,
    )
    return dict(zip(_SEVEN, values, strict=True))


def _length() -> Column:
    return F.col("ended") - F.col("began")


def _ratio(top: Column, bottom: Column) -> Column:
    return F.when(bottom > 0, top / bottom)
