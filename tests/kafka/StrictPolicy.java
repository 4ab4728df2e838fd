import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses what Confluent Cloud does for names that start with "strict", and what Event Hubs does for "capped". */
public class StrictPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        Map<String, String> config = topic.configs();
        boolean smallSegments = Long.parseLong(config.getOrDefault("segment.bytes", "104857600")) < 52428800;
        if (topic.topic().startsWith("strict") && (smallSegments || config.containsKey("min.cleanable.dirty.ratio"))) {
            throw new PolicyViolationException("These settings are not allowed here");
        }
        long retention = Long.parseLong(config.getOrDefault("retention.ms", "604800000"));
        if (topic.topic().startsWith("capped") && (retention < 0 || retention > 604800000)) {
            throw new PolicyViolationException("The retention is at most 7 days");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
