import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses a new topic its own size of segments, as a serverless cluster may. */
public class FixedSegments implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (!request.topic().startsWith("__") && request.configs().containsKey("segment.bytes")) {
            throw new PolicyViolationException("segment.bytes cannot be set");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
