"""Following the advice of `next` in tests."""

MAX_ADVICE_STEPS = 16


def follow_advice(session):
    """Run each suggested command in `session` until there is none, and return the data of every `next`."""
    history = [session.run("next").data]
    while command := history[-1]["command"]:
        assert len(history) < MAX_ADVICE_STEPS, [data["command"] for data in history]
        session.run(command)
        history.append(session.run("next").data)
    return history


def join_advice(data):
    """Return the paragraphs in the `data` of `next` as one string."""
    return " ".join(data["advice"])
