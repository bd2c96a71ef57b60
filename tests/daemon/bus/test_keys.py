import pytest
import zmq.auth

from opfcore import InputError
from opfd.bus.keys import ClientKeys, KeyFolder, write_key_pair


@pytest.fixture
def folder(tmp_path):
    write_key_pair(tmp_path, "server")
    write_key_pair(tmp_path / "feed", "scada")
    return tmp_path


def test_keys_are_zeromq_certificates_both_ways(folder):
    zmq.auth.create_certificates(folder / "feed", "theirs")
    keys = KeyFolder.read(folder)
    assert (keys.public, keys.secret) == zmq.auth.load_certificate(folder / "server.key_secret")
    assert sorted(keys.names["feed"].values()) == ["scada", "theirs"]


def test_a_list_that_fails_to_load_is_an_error_and_not_a_shorter_list(folder):
    (folder / "feed" / "broken.key").write_text('curve\n    public-key = "short"\n')
    with pytest.raises(InputError, match=r"broken\.key is not a key file"):
        KeyFolder.read(folder)


def test_a_folder_with_no_client_or_no_server_key_is_refused(folder):
    with pytest.raises(InputError, match=r"server\.key_secret"):
        KeyFolder.read(folder / "feed")
    (folder / "feed" / "scada.key").unlink()
    with pytest.raises(InputError, match="lists no client"):
        KeyFolder.read(folder)


def test_a_public_key_in_place_of_a_secret_one_is_named(folder):
    with pytest.raises(InputError, match="holds no secret key"):
        ClientKeys.read(folder / "feed" / "scada.key", folder / "server.key")


def test_a_secret_is_not_shown_in_a_repr(folder):
    keys = ClientKeys.read(folder / "feed" / "scada.key_secret", folder / "server.key")
    assert repr(keys.secret) not in repr(keys)
