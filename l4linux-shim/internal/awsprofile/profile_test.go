package awsprofile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
	"github.com/aws/aws-sdk-go-v2/credentials/endpointcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
)

// No test here asks a provider for credentials, so none makes a request.

func under(t *testing.T, config string, variables ...string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") || name == metadataVariable {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	file := filepath.Join(home, "config")
	if err := os.WriteFile(file, []byte("[default]\n"+config), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, variable := range append(variables, "HOME="+home, "AWS_CONFIG_FILE="+file, "AWS_EC2_METADATA_DISABLED=true") {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

func TestARegionalEndpointGivesItsRegion(t *testing.T) {
	const ofProfile = "xx-profile-1"
	for host, want := range map[string]string{
		"s3.eu-central-1.amazonaws.com":                                "eu-central-1",
		"S3.EU-WEST-2.amazonaws.com.:443":                              "eu-west-2",
		"s3-ap-southeast-2.amazonaws.com":                              "ap-southeast-2",
		"s3-us-gov-west-1.amazonaws.com":                               "us-gov-west-1",
		"s3-external-1.amazonaws.com":                                  "us-east-1",
		"s3.dualstack.sa-east-1.amazonaws.com":                         "sa-east-1",
		"s3-fips.us-east-2.amazonaws.com":                              "us-east-2",
		"s3-fips-us-gov-west-1.amazonaws.com":                          "us-gov-west-1",
		"s3-fips.dualstack.ca-central-1.amazonaws.com":                 "ca-central-1",
		"s3.cn-northwest-1.amazonaws.com.cn":                           "cn-northwest-1",
		"s3.dualstack.cn-north-1.amazonaws.com.cn":                     "cn-north-1",
		"s3.eusc-de-east-1.amazonaws.eu":                               "eusc-de-east-1",
		"bucket.vpce-1a2b-3c4d.s3.eu-west-1.vpce.amazonaws.com":        "eu-west-1",
		"bucket.vpce-1a-2b-us-west-2a.s3.us-west-2.vpce.amazonaws.com": "us-west-2",
		"bucket.vpce-1a2b-3c4d.s3.cn-north-1.vpce.amazonaws.com.cn":    "cn-north-1",
		"s3.amazonaws.com":                                             ofProfile,
		"s3-accelerate.amazonaws.com":                                  ofProfile,
		"s3-front.eu-west-1.elb.amazonaws.com":                         ofProfile,
		"s3.eu-west-1.amazonaws.com.example.org":                       ofProfile,
	} {
		under(t, "region = "+ofProfile, "AWS_ENDPOINT_URL=https://"+host)
		if got := Endpoint(t.Context()); got.Region != want || got.AmazonHost != "" {
			t.Errorf("%s gives %+v, want %s", host, got, want)
		}
	}
	under(t, "", "AWS_ENDPOINT_URL=https://s3.eu-west-1.amazonaws.com", "AWS_REGION=eu-north-1")
	if got := Endpoint(t.Context()).Region; got != "eu-north-1" {
		t.Errorf("%s has overridden the variable", got)
	}
}

func TestAStoreOnAmazonKeepsItsNameWhateverItsHost(t *testing.T) {
	for config, want := range map[string]string{
		"":                    "s3.us-east-1.amazonaws.com",
		"region = cn-north-1": "s3.cn-north-1.amazonaws.com.cn",
		"region = us-west-2\nuse_fips_endpoint = true\nuse_dualstack_endpoint = true": "s3-fips.dualstack.us-west-2.amazonaws.com",
		"endpoint_url = https://own.test\nignore_configured_endpoint_urls = true":     "s3.us-east-1.amazonaws.com",
	} {
		under(t, config)
		if got := Endpoint(t.Context()); got.AmazonHost != want || got.Endpoint.Host != "s3.amazonaws.com" {
			t.Errorf("%q gives %+v, want %s", config, got, want)
		}
	}
}

func TestAMetadataServiceIsChosenOnlyIfTheUserSaysSo(t *testing.T) {
	const optIn, inContainer = metadataVariable + "=true", "AWS_CONTAINER_CREDENTIALS_FULL_URI=http://127.0.0.1:0"
	const role = "role_arn = arn:aws:iam::1:role/r\n"
	for _, test := range []struct {
		config    string
		variables []string
		want      aws.CredentialsProvider // nil for none
	}{
		{},
		{variables: []string{inContainer}},
		{config: role, variables: []string{inContainer}},
		{variables: []string{optIn}, want: &ec2rolecreds.Provider{}},
		{variables: []string{optIn, inContainer}, want: &endpointcreds.Provider{}},
		{config: role + "credential_source = Ec2InstanceMetadata", want: &stscreds.AssumeRoleProvider{}},
	} {
		under(t, test.config, test.variables...)
		p, err := load(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		got, err := p.provider(t.Context(), defaultRegion, nil)
		if (err != nil) != (test.want == nil) || err == nil && !aws.IsCredentialsProvider(got, test.want) {
			t.Errorf("%q with %q gives %T and %v, want %T", test.config, test.variables, got, err, test.want)
		}
	}
}
