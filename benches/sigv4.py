"""Presigned requests, for setting servers up."""

import hashlib
import hmac
from datetime import UTC, datetime
from functools import reduce
from urllib.parse import urlencode


class Signer:
    """Signs for one endpoint. Its signatures last a day."""

    def __init__(self, host: str, access_key: str, secret_key: str) -> None:
        self.host, self.access_key, self.secret_key = host, access_key, secret_key
        now = datetime.now(UTC)
        scope = [f"{now:%Y%m%d}", "us-east-1", "s3", "aws4_request"]
        fields = {
            "X-Amz-Algorithm": "AWS4-HMAC-SHA256",
            "X-Amz-Credential": "/".join([access_key, *scope]),
            "X-Amz-Date": f"{now:%Y%m%dT%H%M%SZ}",
            "X-Amz-Expires": "86400",
            "X-Amz-SignedHeaders": "host",
        }
        self._query = urlencode(fields)
        self._preamble = [fields["X-Amz-Algorithm"], fields["X-Amz-Date"], "/".join(scope)]
        self._key = reduce(_mac, scope, f"AWS4{secret_key}".encode())

    def presign(self, method: str, path: str, **parameters: str) -> str:
        """The request target for `path`, which must need no escaping."""
        query = self._query
        if parameters:
            # S3's own parameters are lower-case, so they sort after those of the signature.
            query += "&" + urlencode(sorted(parameters.items()))
        canonical = [method, path, query, f"host:{self.host}", "", "host", "UNSIGNED-PAYLOAD"]
        hashed = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
        signature = _mac(self._key, "\n".join([*self._preamble, hashed]))
        return f"{path}?{query}&X-Amz-Signature={signature.hex()}"


def _mac(key: bytes, text: str) -> bytes:
    return hmac.digest(key, text.encode(), "sha256")
