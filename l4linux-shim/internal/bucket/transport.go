package bucket

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
)

// unquotedETag is the context key of an ETag for If-Match that must be sent without the quotes that the client would add.
type unquotedETag struct{}

// A transport adds what the S3 client has no option for: unquoted ETags, counting bytes, and a check of 404 responses.
type transport struct{ http.RoundTripper }

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	if tag, has := request.Context().Value(unquotedETag{}).(objectstore.Condition); has {
		request.Header.Set("If-Match", string(tag))
	}
	transferred, isCounted := request.Context().Value(progressKey{}).(*progress)
	if isCounted && request.ContentLength > 0 {
		request.Body = countedBody{request.Body, transferred}
	}
	response, err := t.RoundTripper.RoundTrip(request)
	if isCounted && err == nil {
		response.Body = countedBody{response.Body, transferred}
	}
	if err != nil || response.StatusCode != http.StatusNotFound || request.Method == http.MethodHead {
		return response, err
	}
	// The client would take a proxy's 404 for a missing object, and a missing object looks like tampering.
	body, err := io.ReadAll(io.LimitReader(response.Body, 64<<10))
	if _ = response.Body.Close(); err != nil || !bytes.Contains(body, []byte("<Code>")) {
		return nil, errors.New("something other than S3 has answered 404")
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
}
