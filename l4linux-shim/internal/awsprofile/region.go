package awsprofile

import (
	"regexp"
	"strings"
)

const defaultRegion = "us-east-1"

// regionalHost matches Amazon's own endpoints for S3, but not a load balancer or an instance with another service behind it.
var regionalHost = regexp.MustCompile(
	`(?:^|\.)s3[a-z-]*?(?:\.dualstack)?[.-]((?:[a-z]{2}|eusc)(?:-[a-z]+)+-\d+|external-1)(?:\.vpce)?\.amazonaws\.(?:com|com\.cn|eu)\.?(?::\d+)?$`)

// regionOf returns the region that HOST or HOST:PORT names, if any.
func regionOf(host string) string {
	parts := regionalHost.FindStringSubmatch(strings.ToLower(host))
	switch {
	case parts == nil:
		return ""
	case parts[1] == "external-1":
		return defaultRegion
	}
	return parts[1]
}

// amazonHost returns Amazon's endpoint for S3 in a region.
func amazonHost(region string, wantsFIPS, wantsIPv6 bool) string {
	service, domain := "s3", "amazonaws.com"
	if wantsFIPS {
		service += "-fips"
	}
	if wantsIPv6 {
		service += ".dualstack"
	}
	switch partition, _, _ := strings.Cut(region, "-"); partition {
	case "cn":
		domain += ".cn"
	case "eusc":
		domain = "amazonaws.eu"
	}
	return service + "." + region + "." + domain
}
