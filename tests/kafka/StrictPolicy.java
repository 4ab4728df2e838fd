import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses what Confluent Cloud does, for topics whose names start with "strict". */
public class StrictPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        Map<String, String> config = topic.configs();
        boolean smallSegments = Long.parseLong(config.getOrDefault("segment.bytes", "104857600")) < 52428800;
        if (topic.topic().startsWith("strict") && (smallSegments || config.containsKey("min.cleanable.dirty.ratio"))) {
            throw new PolicyViolationException("These settings are not allowed here");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
