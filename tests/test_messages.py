from qnexp.messages import captured, held_back, note, warn


def test_captures_nest_and_only_what_is_not_held_back_is_logged(caplog):
    with captured() as outer:
        note("read")
        with held_back() as held, captured() as inner:
            warn("later")
        assert (outer.lines, inner.lines, caplog.messages) == (["read"], ["later"], [])
        held.say()
    assert (outer.lines, caplog.messages) == (["read", "later"], ["later"])
