const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const command = vscode.workspace.getConfiguration("memgdsl").get("command");
  client = new LanguageClient("memgdsl", { command, args: ["lsp"] }, { documentSelector: [{ language: "memg" }] });
  return client.start();
};

exports.deactivate = () => client?.stop();
