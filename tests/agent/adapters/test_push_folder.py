import shutil

import pytest

from agent.adapters.disk.push_folder import claim_push_folder
from protocol.errors import BadInput
from tests.support.real import made_up


def test_a_folder_stays_claimed_after_it_was_deleted_and_refilled_but_no_other_does(tmp_path):
    (state := tmp_path / "state").mkdir()
    claim_push_folder(inbox := tmp_path / "inbox", state)
    shutil.rmtree(inbox)
    made_up(inbox / "pushed", 1)
    claim_push_folder(inbox, state)
    with pytest.raises(BadInput, match="holds files"):
        claim_push_folder(made_up(tmp_path / "documents/mine", 1).parent, state)
