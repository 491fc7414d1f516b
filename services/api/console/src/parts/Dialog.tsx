import { Button, Group, Modal, Stack } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import type { ReactNode } from "react";
import { Failure } from "./Failure";

type Props = {
  title: string;
  /** The text of the button that goes ahead. */
  verb: string;
  isDangerous?: boolean;
  isIncomplete?: boolean;
  /** Set once someone else has made the action pointless. The dialog stays, and says this. */
  overtaken?: ReactNode;
  action: () => Promise<unknown>;
  onClose: () => void;
  children?: ReactNode;
};

/** Asks before an action, and stays open with the cause if it fails. */
export function Dialog(props: Props): ReactNode {
  const { title, verb, isDangerous, isIncomplete, action, onClose, children } = props;
  const { mutate, isPending, isSuccess, error } = useMutation({ mutationFn: action, onSuccess: onClose });
  const overtaken = !isPending && !isSuccess && props.overtaken;
  return (
    <Modal opened onClose={onClose} title={title}>
      <form
        onSubmit={(event) => {
          event.preventDefault();
          if (!isPending && !isIncomplete && !overtaken) mutate();
        }}
      >
        <Stack>
          {children}
          {overtaken && (
            <p role="alert" className="warning">
              {overtaken}
            </p>
          )}
          <Failure cause={error} />
          <Group justify="end">
            <Button variant="default" onClick={onClose}>
              Back
            </Button>
            {!overtaken && (
              <Button type="submit" color={isDangerous ? "red" : undefined} disabled={isIncomplete} loading={isPending}>
                {verb}
              </Button>
            )}
          </Group>
        </Stack>
      </form>
    </Modal>
  );
}
