"""Large values, bundles and files, named by content and moved on their own connections.

`store` is the folder, with blocking calls, and `local` is the same folder as trio tasks use it.
`transfer` fetches and pushes, and `server` answers other nodes; both speak through `connection`.
`download` gets one blob, and `chains` explains how a large one reaches many nodes at once.
"""
