"""The sections for running the daemon: the broker, HTTP, limits and logs."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    StringConstraints,
    model_validator,
)
from pydantic_settings import NoDecode

from monitor.settings.values import Duration, Section, Topic, comma_separated, list_of_text, topic_or_topics


class Kafka(Section):
    bootstrap_servers: Annotated[str, BeforeValidator(comma_separated)] = "127.0.0.1:9092"
    topic: Annotated[str | list[str], NoDecode, BeforeValidator(topic_or_topics)] = "fleet-records"
    group_id: Topic = "fleet-monitor"
    start_from: Literal["earliest", "latest"] = "earliest"
    guarantee: Literal["exactly_once", "at_least_once"] = "exactly_once"
    commit_interval: Duration = 0.5
    peer_wait: Duration = 5
    session_timeout: Duration = 10
    compression: Literal["snappy", "gzip", "lz4", "zstd", "none"] = "snappy"
    create_topics: bool = True
    partitions: int = Field(default=6, ge=1)
    replication_factor: int | None = Field(default=None, ge=1)
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    key_password_file: Path | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    oauth_token_url: Annotated[str, StringConstraints(pattern=r"^https?://\S+$")] | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: SecretStr | None = None
    oauth_client_secret_file: Path | None = None
    oauth_ca_file: Path | None = None
    oauth_scope: str | None = None
    oauth_token_command: Annotated[list[str], NoDecode, BeforeValidator(list_of_text)] = []
    oauth_aws_region: Annotated[str, StringConstraints(pattern=r"^[a-z0-9-]+$")] | None = None
    oauth_extensions: dict[str, str] = {}

    @property
    def topics(self) -> list[str]:
        """The input topics."""
        return [self.topic] if isinstance(self.topic, str) else self.topic

    @model_validator(mode="after")
    def _one_source_of_tokens(self) -> Self:
        sources = bool(self.oauth_token_url) + bool(self.oauth_token_command) + bool(self.oauth_aws_region)
        if self.sasl_mechanism != "OAUTHBEARER" or "SASL" not in self.security_protocol:
            if sources:
                raise ValueError('the oauth keys need security_protocol = "SASL_SSL", sasl_mechanism = "OAUTHBEARER"')
        elif sources != 1:
            raise ValueError("OAUTHBEARER needs either oauth_token_url or oauth_token_command or oauth_aws_region")
        has_secret = self.oauth_client_secret or self.oauth_client_secret_file
        if self.oauth_token_url and not (self.oauth_client_id and has_secret):
            raise ValueError("oauth_token_url needs oauth_client_id, and oauth_client_secret or its file")
        return self

    @model_validator(mode="after")
    def _credentials_match_protocol(self) -> Self:
        needs_password = "SASL" in self.security_protocol and self.sasl_mechanism != "OAUTHBEARER"
        if needs_password and not (self.username and (self.password or self.password_file)):
            raise ValueError(f"{self.security_protocol} needs username, and password or password_file")
        if "SASL" not in self.security_protocol and self.username:
            raise ValueError('username needs security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
        if "SSL" not in self.security_protocol and (self.ca_file or self.cert_file):
            raise ValueError('ca_file and cert_file need security_protocol = "SSL" or "SASL_SSL"')
        return self


class Http(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=9350, ge=0, le=65535)
    public_url: Annotated[str, StringConstraints(pattern=r"^https?://[^\s?#]+$")] | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: Annotated[str, StringConstraints(pattern=r"^[^:]+$")] | None = None
    password: SecretStr | None = None
    password_file: Path | None = None

    @model_validator(mode="after")
    def _nothing_is_half_set(self) -> Self:
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("username goes with password or password_file")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Limits(Section):
    message_bytes: int = Field(default=1_000_000, ge=100, le=16_000_000)
    nesting: int = Field(default=32, ge=2, le=200)
    name_length: int = Field(default=200, ge=1, le=10_000)
    groups: int = Field(default=32, ge=1)
    units: int = Field(default=50_000, ge=1)
    memory_mb: int | None = Field(default=None, ge=1)
    evidence_mb: int = Field(default=16, ge=1, le=1000)
    exported_units: int = Field(default=10_000, ge=0)
    expire_after: Duration = 90 * 86400


class Log(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(lambda x: str(x).lower())] = "info"
    format: Literal["text", "json"] = "text"
