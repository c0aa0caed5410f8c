"""`scree token`, and what nodes make of tokens."""

import base64
import json
import os
import subprocess

from harness import BINARY, scree, wait_for


def token(node, *flags):
    return node.report("token", "create", *flags)


def use(access, *args, **options):
    """Runs `scree log` with a token alone."""
    env = {f"SCREE_{name.upper()}": access[name] for name in ("nodes", "token", "key")}
    return scree("log", *args, env=os.environ | env, **options)


def refusal(access, *args, **options):
    done = use(access, *(args or ["list"]), **options)
    assert done.returncode == 1, done.stdout
    return done.stderr


def works(access):
    done = use(access, "list")
    assert done.returncode == 0, done.stderr


def decoded(text):
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def test_a_token_is_a_jwt_that_openssl_verifies_and_holds_no_secret(node, tmp_path):
    pair = node.report("token", "keygen")
    access = token(node, "--namespace", "shop", "--rights", "read", "--holder", pair["holder"])
    assert access["key"] is None
    works(access | {"key": pair["key"]})

    signed, _, signature = access["token"].rpartition(".")
    header, claims = (json.loads(decoded(part)) for part in signed.split("."))
    assert (claims["namespace"], claims["pool"], claims["rights"]) == ("shop", "default", ["read"])
    assert "public-" + claims["cnf"]["jwk"]["x"] == pair["holder"]
    ed25519 = bytes.fromhex("302a300506032b6570032100")
    (tmp_path / "key").write_bytes(ed25519 + decoded(header["kid"]))
    (tmp_path / "signed").write_text(signed)
    (tmp_path / "signature").write_bytes(decoded(signature))
    command = ["openssl", "pkeyutl", "-verify", "-rawin", "-pubin", "-keyform", "DER"]
    command += ["-inkey", "key", "-in", "signed", "-sigfile", "signature"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert pair["key"] not in node.log() + node.run("token", "list", "--json")


def test_what_create_prints_can_be_sourced(node):
    script = f'{node.run("token", "create", "--namespace", "printed")}\n"$0" log create a'
    subprocess.run(["sh", "-c", script, BINARY], check=True, capture_output=True)
    assert [it["name"] for it in node.report("log", "list", "--namespace", "printed")] == ["a"]


def test_each_refusal_has_its_reason(node):
    access, other = token(node, "--namespace", "shop"), token(node, "--namespace", "bank")
    assert use(access, "create", "orders").returncode == 0
    assert "no such log" in refusal(other, "read", "orders")
    assert "another namespace, bank" in refusal(other, "read", "orders", "--namespace", "shop")
    assert "issued for another key" in refusal(access | {"key": other["key"]})
    assert "not a key of the right kind" in refusal(access | {"key": access["holder"]})
    assert "SCREE_KEY is not set" in refusal(access | {"key": ""})
    assert "not a node's address" in refusal(access | {"nodes": "127.0.0.1"})
    assert "cannot use the node at" in refusal(access | {"nodes": f"127.0.0.1:{node.port + 5}"})
    assert "has been altered" in refusal(access | {"token": access["token"][:-2]})
    reader = token(node, "--namespace", "shop", "--rights", "read")
    assert "no right to write" in refusal(reader, "append", "orders", input="a\n")
    assert "no right to read" in refusal(token(node, "--rights", "write"))

    brief = token(node, "--expires", "1s")
    wait_for(lambda: "has expired" in use(brief, "list").stderr, "the token to expire")
    assert brief["id"] not in node.run("token", "list")

    def denials():
        series = 'scree_native_denials_total{reason="expired"} '
        return int(node.admin("/metrics")[1].partition(series)[2].split()[0])

    # A token that expires in the midst of a command may be refused more than once.
    before = denials()
    assert "has expired" in refusal(brief)
    assert denials() == before + 1


def test_bad_orders(node):
    secret = node.report("token", "keygen")["key"]
    for flags, reason in [
        (["create", "--holder", secret], "`public-`"),
        (["create", "--pool", "warm"], "no pool warm"),
        (["create", "--namespace", ""], "1 to 64"),
        (["create", "--rights", "admin"], "read, write"),
        (["create", "--expires", "0s"], "from 1s"),
        (["create", "--expires", "9999years"], "100 years"),
        (["revoke", "abc"], "16 hexadecimal"),
        (["revoke", "0" * 16], "no token"),
    ]:
        assert reason in node.refusal("token", *flags)
    assert secret not in node.log()


def test_revocations_last_and_tokens_follow_the_master_key(start_node):
    node = start_node(peer_tls=True)
    first, second, old_key = token(node), token(node), node.config["master_key"]
    node.run("token", "revoke", first["id"])
    assert [it["id"] for it in node.report("token", "list")] == [second["id"]]
    node.kill()
    node.configure(master_key=["N" * 40, old_key])
    node.serve()
    assert "has been revoked" in refusal(first)
    works(second)
    third = token(node)
    node.configure(master_key="N" * 40)
    node.restart()
    assert "not issued by this cluster" in refusal(second)
    works(third)
    node.run("token", "revoke", "--all")
    assert "has been revoked" in refusal(third)
    assert node.report("token", "list") == []
    works(token(node))


def test_every_node_decides_alone(dev_cluster):
    first = dev_cluster.nodes[0]
    kept, revoked = token(first), token(first)
    assert first.run("token", "revoke", revoked["id"]) == f"Revoked {revoked['id']}.\n"
    dev_cluster.kill(dev_cluster.etcd_pid())
    assert len(kept["nodes"].split(",")) == 3
    for address in kept["nodes"].split(","):
        works(kept | {"nodes": address})
        assert "has been revoked" in refusal(revoked | {"nodes": address})
