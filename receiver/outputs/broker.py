"""Where an MQTT broker is and how to log in, from the flags and the environment."""

import argparse
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from comma_sdr.console.text import read_text
from comma_sdr.errors import InputError

PASSWORD_VARIABLE = "COMMA_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_FIELD_BYTES = 65535  # MQTT's limit on a topic, a name and a password
_MAX_PEM_BYTES = 1 << 22


@dataclass(frozen=True)
class Broker:
    """Validated settings of the MQTT output."""

    host: str
    port: int
    user: str | None
    password: str | None = field(repr=False)
    client_id: str
    tls: ssl.SSLContext | None

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> "Broker":
        """Raises `InputError`."""
        scheme, host, port = _address(args.mqtt)
        if not args.mqtt_topic or args.mqtt_topic[0] == "$" or {"+", "#"} & {*args.mqtt_topic}:
            raise InputError(
                f"--mqtt-topic {args.mqtt_topic!r:.80} cannot be published to; "
                "use a name such as comma/messages, with no + or # and no leading $"
            )
        password = _password(args)
        texts = {"topic": args.mqtt_topic, "user": args.mqtt_user, "client-id": args.mqtt_client_id}
        for name, text in (texts | {"password-file": password}).items():
            if text and not (text.isprintable() and len(text.encode()) <= _MAX_FIELD_BYTES):
                raise InputError(
                    f"--mqtt-{name} must give one line of at most {_MAX_FIELD_BYTES} bytes"
                )
        if scheme == "mqtt" and (args.mqtt_ca or args.mqtt_cert or args.mqtt_key):
            raise InputError("certificates need TLS; write the broker as mqtts://HOST")
        tls = _tls(args.mqtt_ca, args.mqtt_cert, args.mqtt_key) if scheme == "mqtts" else None
        return cls(host, port, args.mqtt_user, password, args.mqtt_client_id, tls)


def _address(text: str) -> tuple[str, str, int]:
    if "@" in text:
        raise InputError(
            "--mqtt must not hold credentials, which other users could read; use --mqtt-user "
            f"with --mqtt-password-file or {PASSWORD_VARIABLE}"
        )
    try:
        url = urlsplit(text if "://" in text else f"mqtt://{text}")
        if url.hostname and url.hostname.encode("idna") and url.path in ("", "/"):
            default = _PORTS[url.scheme]
            return url.scheme, url.hostname, url.port or default
    except (ValueError, KeyError):
        pass
    raise InputError(
        f"--mqtt {text!r:.80} is not a broker; write mqtt://HOST[:PORT] or mqtts://HOST[:PORT], "
        "and give the topic with --mqtt-topic"
    )


def _password(args: argparse.Namespace) -> str | None:
    if args.mqtt_password_file is None:
        return os.environ.get(PASSWORD_VARIABLE) if args.mqtt_user else None
    if not args.mqtt_user:
        raise InputError("--mqtt-password-file needs a user name; add --mqtt-user")
    return read_text(args.mqtt_password_file, _MAX_FIELD_BYTES).strip("\n")


def _tls(authority: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not certificate:
        raise InputError("--mqtt-key needs its certificate; add --mqtt-cert")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if authority is None:
        context.load_default_certs()
    else:
        # A bundle's comments need not be ASCII, but `cadata` must be.
        text = read_text(authority, _MAX_PEM_BYTES).encode("ascii", "ignore").decode()
        try:
            context.load_verify_locations(cadata=text)
        except (ssl.SSLError, ValueError):
            raise InputError(
                f"--mqtt-ca {authority} holds no certificate; give a PEM file"
            ) from None
    if certificate:
        try:
            # An empty password keeps OpenSSL from prompting for one.
            context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise InputError(
                f"cannot load --mqtt-cert {certificate} with its key: {error.strerror}; "
                "give matching PEM files, with no passphrase"
            ) from None
    return context
