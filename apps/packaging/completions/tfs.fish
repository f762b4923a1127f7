function __tfs_offers
    set -l typed (commandline --current-token --cut-at-cursor)
    tfs complete -- (commandline --tokenize --current-process --cut-at-cursor)[2..-1] "$typed" 2>/dev/null
end
complete --command tfs --condition '__tfs_offers | string length --quiet' --no-files --arguments '(__tfs_offers)'
