package manifest

import (
	"fmt"
	"strconv"
	"strings"
)

const maxSize = 1 << 50

var units = map[string]float64{
	"": 1, "b": 1,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
}

// ParseSize reads a number of bytes such as 4096, 64M, 64MiB or 1.5GB. As in
// coreutils, M and MiB are 2^20 and MB is 10^6.
func ParseSize(text string) (uint64, error) {
	unit := strings.TrimLeft(text, "0123456789.")
	number, err := strconv.ParseFloat(text[:len(text)-len(unit)], 64)
	factor, known := units[strings.ToLower(strings.TrimSpace(unit))]
	if err != nil || !known || number*factor > maxSize {
		return 0, fmt.Errorf("%q is not a size such as 512K, 64MiB or 2G", text)
	}
	return uint64(number * factor), nil
}
