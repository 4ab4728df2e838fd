"""Reads the key or a header of a message as text."""

_JAVA_LONG_BYTES = 8


def key_name(key: bytes | None) -> str | None:
    """Text stays as it is. Other bytes become the number that a Java long holds, or else hexadecimal.

    Read as text, the longs 9, 10, 13 and 32 would end in white space, and trimming that would make them one name.
    """
    if not key:
        return None
    if _is_text(key):
        return key.decode()
    if len(key) == _JAVA_LONG_BYTES:
        return str(int.from_bytes(key, signed=True))
    return f"0x{key.hex()}"


def _is_text(key: bytes) -> bool:
    try:
        text = key.decode()
    except UnicodeDecodeError:
        return False
    if "\0" in text:
        return False
    trimmed = text.strip()
    return trimmed == text or (trimmed != "" and trimmed.isprintable())
