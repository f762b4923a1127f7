package awsprofile

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/buckethost"
)

// metadataVariable names the variable with which the user allows a metadata service as the last source of credentials.
const metadataVariable = "TFS_S3_METADATA"

// Credentials is [Endpoint] with credentials. It asks for an MFA code at terminal, unless that is nil.
func Credentials(ctx context.Context, terminal *os.File) (result buckethost.Result) {
	p, err := load(ctx)
	if err == nil {
		result, err = p.service(ctx)
	}
	if err != nil {
		return failed(err)
	}
	found := p.variables.Credentials
	if result.IsFromVariables = found.HasKeys(); !result.IsFromVariables {
		provider, err := p.provider(ctx, result.Region, terminal)
		if err != nil {
			return failed(err)
		}
		if found, err = provider.Retrieve(ctx); err != nil || !found.HasKeys() {
			return failed(p.explain(ctx, err))
		}
	}
	if result.AccessKey, result.SecretKey, result.SessionToken = found.AccessKeyID, found.SecretAccessKey, found.SessionToken; found.CanExpire {
		result.Expires = found.Expires
	}
	return result
}

// origin returns the profile at the end of the chain of source profiles.
func (p *profile) origin() *config.SharedConfig {
	origin := &p.shared
	for origin.Source != nil {
		origin = origin.Source
	}
	return origin
}

func usesSSO(c *config.SharedConfig) bool {
	return cmp.Or(c.SSOSessionName, c.SSOStartURL, c.SSORegion, c.SSOAccountID, c.SSORoleName) != ""
}

// provider returns the source of credentials, and makes no request yet. The library may fall back on a metadata service only if
// the user has allowed that.
func (p *profile) provider(ctx context.Context, region string, terminal *os.File) (aws.CredentialsProvider, error) {
	origin := p.origin()
	hasOwn := origin.Credentials.HasKeys() || usesSSO(origin) ||
		cmp.Or(origin.CredentialSource, origin.CredentialProcess, origin.WebIdentityTokenFile, origin.LoginSession) != ""
	allowsMetadata := os.Getenv(metadataVariable) == "true" || os.Getenv(metadataVariable) == "1"
	if !hasOwn && p.variables.WebIdentityTokenFilePath == "" && !allowsMetadata {
		return nil, errors.New("there are no credentials for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; " +
			"for the role of an instance or a container, set " + metadataVariable + "=true")
	}
	options := []func(*config.LoadOptions) error{
		config.WithSharedConfigFiles(p.configFiles), config.WithSharedCredentialsFiles(p.credentialsFiles),
		config.WithRegion(region), config.WithLogger(logging.Nop{}),
		config.WithDefaultsMode(aws.DefaultsModeLegacy), // "auto" would ask the metadata service
		config.WithProcessCredentialOptions(func(o *processcreds.Options) { o.Timeout = buckethost.LookupTimeout - time.Second }), // the library must kill the process before the look-up ends
		config.WithAssumeRoleCredentialOptions(func(o *stscreds.AssumeRoleOptions) {
			o.Duration, o.TokenProvider = p.durationOf(o.RoleARN), func() (string, error) { return askForCode(terminal, aws.ToString(o.SerialNumber)) }
		}),
	}
	if hasOwn { // the profile outranks the variables for a web identity, which a platform may have set
		options = append(options, config.WithSharedConfigProfile(p.name))
	}
	if !allowsMetadata && origin.CredentialSource != "Ec2InstanceMetadata" {
		options = append(options, config.WithEC2IMDSClientEnableState(imds.ClientDisabled))
	}
	if _, err := exec.LookPath("sh"); err != nil { // the library runs a credential_process with sh
		setVariable("PATH", strings.TrimPrefix(os.Getenv("PATH")+":/bin", ":"))
	}
	// An endpoint that is given for all services gets no requests for credentials, except those for STS. An S3 service may have
	// roles of its own, but it must never see the token of a single sign-on.
	defer setVariable("AWS_ENDPOINT_URL_STS", p.endpointOf(ctx, "STS"))()
	defer setVariable("AWS_ENDPOINT_URL", "")()
	defer setVariable("AWS_RETRY_MODE", "")()
	loaded, err := config.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return nil, p.failure(err, "cannot be used; mend it, or the files that it names")
	}
	return loaded.Credentials, nil
}

// durationOf returns how long a role's session lasts. The default is an hour, as with AWS's command line; the library would ask
// for 15 minutes.
func (p *profile) durationOf(role string) time.Duration {
	for c := &p.shared; c != nil; c = c.Source {
		if c.RoleARN == role && c.RoleDurationSeconds != nil {
			return *c.RoleDurationSeconds
		}
	}
	return time.Hour
}

var errNoTerminal = errors.New("there is no terminal")

func askForCode(terminal *os.File, device string) (string, error) {
	if terminal == nil {
		return "", errNoTerminal
	}
	fmt.Fprintf(terminal, "MFA code for %+q: ", device)
	code, err := bufio.NewReader(terminal).ReadString('\n')
	return strings.TrimSpace(code), err
}

// explain names the cause and the remedy.
func (p *profile) explain(ctx context.Context, err error) error {
	origin := p.origin()
	call, isCall := errors.AsType[*smithy.OperationError](err)
	refusal, isRefusal := errors.AsType[smithy.APIError](err)
	_, isUnreachable := errors.AsType[*smithyhttp.RequestSendError](err)
	process, isProcess := errors.AsType[*processcreds.ProviderError](err)
	exit, hasExited := errors.AsType[*exec.ExitError](err)
	for inner := call; inner != nil; inner, _ = errors.AsType[*smithy.OperationError](inner.Err) {
		call = inner // the innermost error names the call that has failed
	}
	switch {
	case ctx.Err() != nil || isProcess && strings.Contains(process.Error(), "process timed out"):
		return p.failure(nil, "has given no credentials within %v; see whether it waits for an answer, or for a service", buckethost.LookupTimeout)
	case errors.Is(err, errNoTerminal):
		return p.failure(nil, "needs an MFA code, and there is no terminal to ask at; run in the foreground (a mount with --foreground), "+
			"or give the profile a credential_process or the keys of a session")
	case isProcess && hasExited:
		return p.failure(nil, "has a credential_process that has failed (%v); run it by hand to see why", exit)
	case isProcess && strings.Contains(process.Error(), "process output"): // the library's message would quote the output
		return p.failure(nil, "has a credential_process that prints no credentials in AWS's JSON format; run it by hand to see why")
	case isProcess:
		return p.failure(process, "has a credential_process that cannot be run; run it by hand to see why")
	case isUnreachable && isCall:
		return p.failure(err, "needs the service %s, which cannot be reached; check the network", call.ServiceID)
	case isRefusal && isCall && call.ServiceID == "STS":
		return p.failure(err, "cannot assume its role (%.40s); check the role, and the credentials or the code that it starts from", refusal.ErrorCode())
	case usesSSO(origin):
		return p.failure(err, "has no valid SSO session; run 'aws sso login --profile %s'", origin.Profile)
	case origin.LoginSession != "":
		return p.failure(err, "has no valid session; run 'aws login --profile %s'", origin.Profile)
	}
	return p.failure(err, "gives no credentials; check the token file or the metadata service that it relies on")
}
