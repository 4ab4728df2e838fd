"""The register of the kinds of evidence."""

from monitor.detect.evidence.level import Level
from monitor.detect.evidence.noise import Noise
from monitor.detect.evidence.outside import Outside
from monitor.detect.evidence.protocol import Evidence
from monitor.detect.evidence.stuck import Stuck

# Where several have an alarm on, the first gives the reason: a stuck sensor soon reads high or low as well.
KINDS: list[Evidence] = [Stuck(), Outside(), Level(), Noise()]
