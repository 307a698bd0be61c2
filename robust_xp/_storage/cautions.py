"""A stored caution."""

from robust_xp._common.cautions import Caution
from robust_xp._common.stored import State


def caution_state(caution: Caution) -> State:
    """ "topic" is its `kind`: in a state, that word says what is stored."""
    return {"text": caution.text, "topic": caution.kind, "subject": caution.subject}


def caution_from(state: State) -> Caution:
    return Caution(text=state["text"], kind=state["topic"], subject=state["subject"])
