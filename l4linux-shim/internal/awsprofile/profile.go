// Package awsprofile reads AWS's variables and profiles with AWS's own library. It changes the environment and leaves files
// open, so it suits only a program that makes one look-up and ends.
//
// It runs in tfs-s3-lookup, outside any sandbox, and the user trusts it with the AWS profiles. It may import buckethost and
// AWS's library.
package awsprofile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/buckethost"
)

// A profile is the selected AWS profile, with the variables that override it.
type profile struct {
	name      string
	variables config.EnvConfig
	shared    config.SharedConfig // empty if there is none

	configFiles, credentialsFiles []string
}

func load(ctx context.Context) (p *profile, err error) {
	p = &profile{}
	defer setVariable("AWS_RETRY_MODE", "")() // see retryMode
	if p.variables, err = config.NewEnvConfig(); err != nil {
		return nil, &buckethost.Failure{Summary: "one of the variables AWS_* has a wrong value", Detail: err.Error()}
	}
	p.name = cmp.Or(p.variables.SharedConfigProfile, config.DefaultSharedConfigProfile)
	configFile, credentialsFile := buckethost.ProfileFiles()
	var configErr, credentialsErr error
	p.configFiles, configErr = adapted(configFile)
	p.credentialsFiles, credentialsErr = adapted(credentialsFile)
	p.shared, err = config.LoadSharedConfigProfile(ctx, p.name, func(o *config.LoadSharedConfigOptions) {
		o.ConfigFiles, o.CredentialsFiles = p.configFiles, p.credentialsFiles
	})
	_, isMissing := err.(config.SharedConfigProfileNotExistError) //nolint:errorlint // a wrapped one is about a source_profile
	unreadable := cmp.Or(configErr, credentialsErr)
	switch {
	case err == nil:
	case p.variables.Credentials.HasKeys() && (isMissing || buckethost.EndpointOfVariables() != "" || !buckethost.MayNameEndpoint(configFile, credentialsFile)):
		// Keys in variables need no profile. But if an unusable profile may name another service, the keys must not go to Amazon.
	case isMissing && unreadable != nil:
		return nil, &buckethost.Failure{Summary: "a file of AWS profiles cannot be read; mend its permissions", Detail: unreadable.Error()}
	case isMissing && p.variables.SharedConfigProfile != "":
		return nil, p.failure(nil, "is in neither the config file nor the credentials file; add it, or change AWS_PROFILE")
	case !isMissing:
		return nil, p.failure(err, "is not valid; mend it")
	}
	return p, nil
}

func (p *profile) failure(detail error, format string, args ...any) *buckethost.Failure {
	failure := &buckethost.Failure{Summary: fmt.Sprintf("the AWS profile '%s' ", p.name) + fmt.Sprintf(format, args...)}
	if detail != nil {
		failure.Detail = detail.Error()
	}
	return failure
}

func failed(err error) buckethost.Result {
	failure, is := errors.AsType[*buckethost.Failure](err)
	if !is {
		failure = &buckethost.Failure{Summary: err.Error()}
	}
	return buckethost.Result{Failure: failure}
}

// setVariable sets a variable, or unsets it if value is empty. It returns a function that undoes the change.
func setVariable(name, value string) (undo func()) {
	old := os.Getenv(name)
	if value == "" {
		_ = os.Unsetenv(name)
	} else {
		_ = os.Setenv(name, value) // a value with a zero byte is no URL either
	}
	return func() { setVariable(name, old) }
}

// endpointOf returns the URL that the user has given for a service, if any.
func (p *profile) endpointOf(ctx context.Context, service string) string {
	ofVariable, _, _ := p.variables.GetServiceBaseEndpoint(ctx, service) // neither call can fail
	ofProfile, _, _ := p.shared.GetServiceBaseEndpoint(ctx, service)
	if aws.ToBool(cmp.Or(p.variables.IgnoreConfiguredEndpoints, p.shared.IgnoreConfiguredEndpoints)) {
		return cmp.Or(ofVariable, p.variables.BaseEndpoint)
	}
	return cmp.Or(ofVariable, p.variables.BaseEndpoint, ofProfile, p.shared.BaseEndpoint)
}

// service returns the endpoint, the region and the CA bundle.
func (p *profile) service(ctx context.Context) (result buckethost.Result, err error) {
	written := p.endpointOf(ctx, "S3")
	if result.Endpoint, err = buckethost.ParseEndpoint(written); err != nil {
		return result, err
	}
	// A profile's region is a default for all services, and a regional endpoint accepts only its own region.
	result.Region = cmp.Or(p.variables.Region, regionOf(result.Endpoint.Host), p.shared.Region, defaultRegion)
	if result.CABundle = cmp.Or(p.variables.CustomCABundle, p.shared.CustomCABundle); written == "" {
		result.AmazonHost = amazonHost(result.Region,
			cmp.Or(p.variables.UseFIPSEndpoint, p.shared.UseFIPSEndpoint) == aws.FIPSEndpointStateEnabled,
			cmp.Or(p.variables.UseDualStackEndpoint, p.shared.UseDualStackEndpoint) == aws.DualStackEndpointStateEnabled)
	}
	return result, nil
}

// Endpoint finds out where the S3 service is. It runs no program, and uses no network.
func Endpoint(ctx context.Context) (result buckethost.Result) {
	p, err := load(ctx)
	if err == nil {
		result, err = p.service(ctx)
	}
	if err != nil {
		return failed(err)
	}
	return result
}
