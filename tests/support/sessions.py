"""The design state and the warnings that commands leave in a session."""

from mulcon import Session


def run_for_state(commands):
    """Run `commands` in a new session, and return its design state."""
    session = Session()
    session.run(commands)
    return session.design._state


def run_for_warnings(commands):
    """Run `commands` in a new session, and return the warnings of the last as one string."""
    return " ".join(Session().run(commands).warnings)
