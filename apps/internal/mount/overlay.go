package mount

import (
	"path"
	"slices"
	"strings"
)

// An overlayfs reaches its layers through private mounts, which no mount table lists and which do not make unmounting
// fail. The only trace of them is the paths in the overlay's options, as they were given.

// hasLayerIn reports whether the mount is an overlay with a directory at or below one of the points.
func (e tableEntry) hasLayerIn(points []Point) bool {
	return e.kind == "overlay" && slices.ContainsFunc(layersOf(e.options), func(layer string) bool {
		return slices.ContainsFunc(points, func(p Point) bool { return strings.HasPrefix(path.Clean(layer)+"/", string(p)+"/") })
	})
}

func layersOf(options string) (layers []string) {
	for option := range strings.SplitSeq(options, ",") {
		switch name, value, _ := strings.Cut(option, "="); name {
		case "lowerdir", "upperdir", "workdir":
			layers = append(layers, splitLayers(unescape(value), name == "lowerdir")...)
		case "lowerdir+", "datadir+": // overlayfs takes these literally
			layers = append(layers, unescape(value))
		}
	}
	return layers
}

// splitLayers undoes the escapes of overlayfs, in which a backslash protects the next byte, and colons divide a list.
func splitLayers(value string, isList bool) (layers []string) {
	var layer []byte
	for i := 0; i < len(value); i++ {
		switch {
		case value[i] == ':' && isList:
			layers, layer = append(layers, string(layer)), nil
		case value[i] == '\\' && i+1 < len(value):
			i++
			fallthrough
		default:
			layer = append(layer, value[i])
		}
	}
	return append(layers, string(layer))
}
