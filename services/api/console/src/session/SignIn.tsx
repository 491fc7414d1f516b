import { Button, Divider, Paper, Stack, TextInput, Title } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useState } from "react";
import { Failure } from "../parts/Failure";
import { signInWithToken, useSession } from "./session";

export function SignIn(): ReactNode {
  const { cause, identity } = useSession();
  const [token, setToken] = useState("");
  const redirect = useMutation({ mutationFn: async () => identity?.signIn() });
  return (
    <Paper component="main" withBorder maw={420} mx="auto" mt="15vh" p="xl">
      <title>Signed out · Tocsin</title>
      <form
        onSubmit={(event) => {
          event.preventDefault();
          void signInWithToken(token);
        }}
      >
        <Stack>
          <Title order={1} size="h2">
            Sign in to Tocsin
          </Title>
          <Failure cause={redirect.error ?? cause} />
          {identity && (
            <>
              <Button autoFocus loading={redirect.isPending} onClick={() => redirect.mutate()}>
                Sign in with your account
              </Button>
              <Divider label="or" />
            </>
          )}
          <TextInput
            label="Access token"
            type="password"
            autoComplete="off"
            autoFocus={!identity}
            value={token}
            onChange={(event) => setToken(event.target.value)}
          />
          <Button type="submit" variant={identity ? "default" : "filled"}>
            Sign in with the token
          </Button>
        </Stack>
      </form>
    </Paper>
  );
}
