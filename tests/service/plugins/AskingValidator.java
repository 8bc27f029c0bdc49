import java.io.IOException;
import java.net.HttpURLConnection;
import java.net.URI;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;
import org.apache.kafka.common.security.oauthbearer.internals.secured.BasicOAuthBearerToken;

/** Takes a bearer token if the server of the JAAS option `judge` answers it with 200. */
public class AskingValidator implements AuthenticateCallbackHandler {
    private String judge;

    public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> entries) {
        judge = (String) entries.get(0).getOptions().get("judge");
    }

    public void handle(Callback[] callbacks) throws IOException {
        for (Callback callback : callbacks) {
            if (callback instanceof OAuthBearerValidatorCallback login) {
                var request = (HttpURLConnection) URI.create(judge + "/" + login.tokenValue()).toURL().openConnection();
                long now = System.currentTimeMillis();
                if (request.getResponseCode() == 200) {
                    login.token(new BasicOAuthBearerToken(login.tokenValue(), Set.of(), now + 900_000, "role", now));
                } else {
                    login.error("invalid_token", null, null);
                }
            }
        }
    }

    public void close() {}
}
