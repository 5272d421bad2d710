from tests.support.real import eventually


async def test_a_crash_while_an_output_is_being_tried_leaves_no_folder_there(desk, monkeypatch):
    await desk.publish({"film": b"film"})
    with monkeypatch.context() as crash:
        # Neither the folder nor its record is cleared away, and the request is never saved.
        crash.setattr(desk.agent.ports.disk, "remove", lambda path: None)
        crash.setattr(desk.agent.outputs.leftovers._table, "erase", lambda keys: None)
        crash.setattr(desk.agent.subscriber.acceptance, "_accept", lambda assembly, terms: None)
        await desk.ask("film", "film")
    assert len(list(desk.home.iterdir())) == 1
    await desk.restart()
    await eventually(lambda: not list(desk.home.iterdir()))
